import numpy as np
import pytest
import scipy.sparse as sp
import torch
from numpy.testing import assert_allclose

from pyro_sparseguide.linalg import autograd, triangular
from pyro_sparseguide.linalg.cholesky import cholesky, gram
from pyro_sparseguide.linalg.inverse import precondition_columns, selected_inverse
from pyro_sparseguide.linalg.ordering import dense_rows, fill_reducing_order
from pyro_sparseguide.linalg.pattern import Pattern
from pyro_sparseguide.linalg.symbolic import count_entries, exact_pattern, truncated_pattern
from tests.dense import entry_places, random_factor, random_graph, to_dense

FACTORS = [(seed,) for seed in range(8)] + [(8, 150, 0.05), (9, 100, 1.0), (10, 400, 0.002, 40)]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("batch", [(), (6,), (2, 4)])
@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("dtype, tolerance", [(torch.float32, 1e-4), (torch.float64, 1e-11)])
@pytest.mark.parametrize("operation", [autograd.solve, autograd.multiply])
def test_values_and_gradients(seed, batch, transpose, dtype, tolerance, operation):
    pattern, values = random_factor(seed)
    values = torch.tensor(values, dtype=dtype, requires_grad=True)
    x = torch.randn(*batch, pattern.dim, dtype=dtype, requires_grad=True)
    matrix = to_dense(pattern, values)
    matrix = matrix.inverse() if operation is autograd.solve else matrix
    expected = x @ (matrix if transpose else matrix.T)
    actual = operation(pattern, values, x, transpose)
    weights = torch.randn_like(x)
    results = [(y, *torch.autograd.grad(y, (values, x), weights)) for y in (actual, expected)]
    torch.testing.assert_close(*results, atol=tolerance, rtol=tolerance)


@pytest.mark.parametrize("operation", [autograd.solve, autograd.multiply])
@pytest.mark.parametrize("transpose", [False, True])
def test_second_derivatives(operation, transpose):
    pattern, values = random_factor(0, 6, 0.4)
    inputs = torch.tensor(values, requires_grad=True), torch.randn(2, 6, requires_grad=True)
    assert torch.autograd.gradgradcheck(lambda v, x: operation(pattern, v, x, transpose), inputs)


def test_threads_give_the_same_answer():
    pattern, values = random_factor(0, 200, 1.0)
    x = np.random.default_rng(0).normal(size=(130, 200))
    alone = triangular.solve(pattern, values, x), triangular.outer(pattern, x, x)
    torch.set_num_threads(2)
    assert_allclose(triangular.solve(pattern, values, x), alone[0], atol=1e-12)
    assert_allclose(triangular.outer(pattern, x, x), alone[1], atol=1e-12)


@pytest.mark.parametrize("case", FACTORS)
def test_gram_cholesky_and_selected_inverse(case):
    pattern, values = random_factor(*case)
    assert (pattern.dense_tail > 0) == (len(case) == 3) or len(case) == 4
    assert pattern.hubs >= 40 or len(case) < 4
    matrix = to_dense(pattern, values).numpy()
    precision, places = matrix @ matrix.T, entry_places(pattern)
    assert_allclose(gram(pattern, values), precision[places], atol=1e-12)
    assert_allclose(cholesky(pattern, precision[places])[0], values, atol=1e-10)
    assert_allclose(selected_inverse(pattern, values), np.linalg.inv(precision)[places], atol=1e-10)


@pytest.mark.parametrize("case", FACTORS)
def test_schur_complement_and_indefinite_matrices(case):
    pattern, values = random_factor(*case)
    entries, spared = gram(pattern, values), pattern.dim // 3
    last = pattern.order[pattern.dim - spared :]
    corner = to_dense(pattern, values).numpy()[np.ix_(last, last)]
    assert_allclose(cholesky(pattern, entries, spared)[1], corner @ corner.T, atol=1e-10)
    entries[-1] -= 10
    assert cholesky(pattern, entries) is None


@pytest.mark.parametrize("case", FACTORS)
def test_precondition_columns(case):
    pattern, values = random_factor(*case)
    matrix = to_dense(pattern, values).numpy()
    covariance = np.linalg.inv(matrix @ matrix.T)
    gradient = np.random.default_rng(0).normal(size=pattern.nnz)
    actual, norms = precondition_columns(pattern, values, gradient)
    for j in range(pattern.dim):
        below = slice(pattern.starts[j] + 1, pattern.starts[j + 1])
        rows = pattern.row_coordinates[below]
        expected = np.linalg.solve(covariance[np.ix_(rows, rows)], gradient[below])
        assert_allclose(actual[below], expected, atol=1e-8)
        assert_allclose(norms[j], expected @ gradient[below], atol=1e-8)


@pytest.mark.parametrize("seed", range(10))
def test_fill_is_that_of_dense_elimination(seed):
    rng = np.random.default_rng(seed)
    graph, order = random_graph(rng, 25, 0.1), rng.permutation(25)
    filled = graph.toarray()[np.ix_(order, order)] | np.eye(25, dtype=bool)
    for j in range(25):
        filled[j:, j:] |= np.outer(filled[j:, j], filled[j:, j])
    pattern = exact_pattern(graph, order)
    assert pattern.nnz == count_entries(graph, order, 10**6) == np.tril(filled).sum()
    assert filled[pattern.rows, pattern.columns].all()


@pytest.mark.parametrize("dim", [2, 3, 4, 5, 9, 200])
def test_a_shuffled_tree_has_no_fill(dim):
    rng = np.random.default_rng(dim)
    label = rng.permutation(dim)
    parents = np.maximum(np.arange(dim - 1) - rng.integers(0, 2, dim - 1), 0)
    edges = sp.csr_array((np.ones(dim - 1, bool), (label[1:], label[parents])), shape=(dim, dim))
    graph = edges + edges.T
    order = fill_reducing_order(graph, dense_rows(graph), 10**6)
    assert exact_pattern(graph, order).nnz == 2 * dim - 1


@pytest.mark.parametrize("max_nnz", [60, 130, 400])
def test_truncation_keeps_to_the_budget(max_nnz):
    graph = random_graph(np.random.default_rng(0), 60, 0.2)
    assert max_nnz / 4 < truncated_pattern(graph, np.arange(60), max_nnz).nnz <= max_nnz


@pytest.mark.parametrize(
    "starts, rows, order, fault",
    [
        ([0, 1, 2], [0, 1], [0, 0], "permutation"),
        ([0, 1, 2], [0, 1], [0, -1], "permutation"),
        ([0, 5, 2], [0, 1], [0, 1], "column starts"),
        ([0, 2, 3], [0, 7, 1], [0, 1], "within range"),
        ([0, 3, 4, 5], [0, 1, 2, 1, 2], [0, 1, 2], "fill"),
        ([0, 1], [0.0], [0], "integers"),
    ],
)
def test_invalid_patterns_are_refused(starts, rows, order, fault):
    with pytest.raises(ValueError, match=fault):
        Pattern(starts, rows, order)
