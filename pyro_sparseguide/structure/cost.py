"""Whether a Gaussian that only starts the chains is worth its exact factor.

Crossed effects fill the factor in because their graph has no small separators. For the same reason
their precision is well conditioned, and a truncated factor whitens it nearly as well. A mesh fills
in less, and is ill conditioned.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import cg

from ..linalg.ordering import without_diagonal
from ..linalg.pattern import Pattern

#: A fit's factorisations, for each gradient of its chains, over the squared lengths of the columns.
_FACTORISING = 0.0075
_ITERATIONS = 3  # of conjugate gradients, for each further gradient that a trajectory takes
_LEAST_GRADIENTS = 4  # of a truncated factor's chains for one of an exact factor's
_TOLERANCE = 1e-4


def truncation_pays(graph: sp.csr_array, dense: np.ndarray, exact: Pattern, work: float) -> bool:
    """:param work: that of a gradient of the model."""
    lengths = np.diff(exact.starts).astype(float)
    with_fill = work + 2 * exact.nnz + _FACTORISING * (lengths @ lengths)
    affordable = with_fill / (work + graph.nnz)
    if affordable < _LEAST_GRADIENTS or dense.all():
        return False
    return _converges(without_diagonal(graph[~dense][:, ~dense]), int(_ITERATIONS * affordable))


def _converges(graph: sp.csr_array, iterations: int) -> bool:
    """Conjugate gradients in the graph's Laplacian, which is the precision under a flat prior."""
    degree, part = np.diff(graph.indptr), connected_components(graph, directed=False)[1]
    right = np.random.default_rng(0).standard_normal(len(degree))
    right -= (np.bincount(part, right) / np.bincount(part))[part]
    laplacian, jacobi = sp.diags(degree * 1.0) - graph, sp.diags(1 / degree.clip(1))
    return not cg(laplacian, right, rtol=_TOLERANCE, maxiter=iterations, M=jacobi)[1]
