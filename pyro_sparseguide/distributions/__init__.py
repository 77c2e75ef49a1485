"""A Gaussian with a sparse precision factor, and latent series as single sites."""

from .series import AutoRegressive, RandomWalk
from .sparse_normal import SparseMultivariateNormal

__all__ = ["AutoRegressive", "RandomWalk", "SparseMultivariateNormal"]
