"""A Gaussian with a sparse precision factor, and latent series as single sites.

In: parameters as tensors. Out: Pyro distributions, for models (``series.py``) and for the guide.
Read ``sparse_normal.py`` first.
"""

from .series import AutoRegressive, RandomWalk
from .sparse_normal import SparseMultivariateNormal

__all__ = ["AutoRegressive", "RandomWalk", "SparseMultivariateNormal"]
