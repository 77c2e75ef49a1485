"""Fast variational inference for hierarchical and time-series models in Pyro."""

from .elbo import TraceSTL_ELBO
from .fitting import fit
from .guide.sparse_gaussian import AutoSparseGaussian
from .legacy import register_old_paths
from .optim import Adadelta
from .results.result import load
from .training import NaturalSVI
from .validation.comparison import compare
from .variational.schedule.stopping import StoppingRule

register_old_paths()

__version__ = "0.1.0"
__all__ = [
    "Adadelta",
    "AutoSparseGaussian",
    "NaturalSVI",
    "StoppingRule",
    "TraceSTL_ELBO",
    "compare",
    "fit",
    "load",
]
