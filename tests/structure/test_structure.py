import textwrap

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import scipy.sparse as sp
import torch

from pyro_sparseguide import AutoSparseGaussian, fit
from pyro_sparseguide.distributions import AutoRegressive, RandomWalk
from pyro_sparseguide.errors import StructureWarning
from pyro_sparseguide.structure.colouring import Colouring
from tests.dense import random_graph
from tests.models import assert_posterior, mixed, mixed_data, mixed_posterior


def structure_of(model, *args, **options):
    guide = AutoSparseGaussian(model, **options)
    guide(*args)
    return guide.structure


def picture(structure):
    cells = np.full((structure.dim,) * 2, ".")
    cells[structure._sparsity.pattern.rows, structure._sparsity.pattern.columns] = "x"
    return "\n".join(" ".join(row) for row in cells)


def drawing(text):
    return textwrap.dedent(text).strip()


def vector(name, *shape):
    return pyro.sample(name, dist.Normal(0.0, 1.0).expand(shape).to_event(len(shape)))


def with_factor(function, size):
    return lambda: pyro.factor("f", function(vector("x", size)).sum())


def test_a_series_with_a_global():
    def model():
        pyro.sample("x", RandomWalk(pyro.sample("scale", dist.HalfNormal(1.0)), 4))

    assert picture(structure_of(model)) == drawing("""
        x . . . .
        x x . . .
        . x x . .
        . . x x .
        x x x x x
    """)


def test_a_markov_loop_with_two_states_is_block_tridiagonal():
    def model():
        state = torch.zeros(2)
        for t in pyro.markov(range(4)):
            mean = torch.tensor([[0.9, 0.1], [0.2, 0.7]]) @ state
            state = pyro.sample(f"x_{t}", dist.Normal(mean, 1.0).to_event(1))
            pyro.sample(f"y_{t}", dist.Normal(state.sum(), 1.0), obs=torch.tensor(1.0))

    structure = structure_of(model)
    assert (structure.nnz, structure.fill) == (4 * 3 + 3 * 4, 0)
    assert "x_*" in repr(structure)


def test_a_sequential_plate_is_block_diagonal():
    def model():
        for i in pyro.plate("groups", 3):
            pyro.sample(f"b_{i}", dist.Normal(pyro.sample(f"a_{i}", dist.Normal(0.0, 1.0)), 1.0))

    assert picture(structure_of(model)) == drawing("""
        x . . . . .
        x x . . . .
        . . x . . .
        . . x x . .
        . . . . x .
        . . . . x x
    """)


def test_nested_plates():
    def model():
        with pyro.plate("schools", 5, dim=-1):
            school = pyro.sample("school", dist.Normal(0.0, 1.0))
            with pyro.plate("pupils", 7, dim=-2):
                pyro.sample("pupil", dist.Normal(school, 1.0))

    assert structure_of(model).nnz == 5 + 2 * 35


def written_in_place(x):
    out = torch.zeros(len(x) - 1)
    for t in range(len(out)):
        out[t] = x[t + 1]
        out[t] -= x[t]
    return out.mul_(2) ** 2


class NumpySquare(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return torch.from_numpy(np.diff(x.detach().numpy()) ** 2)

    @staticmethod
    def backward(ctx, grad):
        pull = 2 * grad * ctx.saved_tensors[0].diff()
        return -torch.nn.functional.pad(pull, (1, 1)).diff()


N = 20
SHUFFLE = torch.randperm(N, generator=torch.Generator().manual_seed(0))
DIFFERENCE = torch.eye(N, dtype=torch.float64).diff(dim=0)
CHAINS = {
    "slices": lambda x: (x[1:] - x[:-1]) ** 2,
    "shuffled": lambda x: x[SHUFFLE].diff() ** 2,
    "kinks": lambda x: dist.Laplace(x[:-1], 1.0).log_prob(x[1:]),
    "where": lambda x: torch.where(x[1:] > x[:-1], x[1:], x[:-1]),
    "products": lambda x: x[1:] * x[:-1],
    "matrix": lambda x: (DIFFERENCE @ x) ** 2,
    "sparse matrix": lambda x: torch.sparse.mm(DIFFERENCE.to_sparse(), x[:, None]) ** 2,
    "quadratic form": lambda x: x @ (DIFFERENCE.T @ DIFFERENCE) @ x,
    "adjacency": lambda x: torch.ones(N - 1).diag(1) * (x[:, None] - x) ** 2,
    "einsum": lambda x: torch.einsum("i,ij,j->", x, torch.ones(N - 1).diag(1), x),
    "unfold": lambda x: x.unfold(0, 2, 1).logsumexp(-1),
    "roll and mask": lambda x: (x - x.roll(1))[torch.arange(N) > 0] ** 2,
    "filter": lambda x: torch.conv1d(x[None, None], torch.tensor([[[1.0, -1.0]]])) ** 2,
    "index_add": lambda x: x[1:].index_add(0, torch.arange(N - 1), x[:-1]).cos(),
    "rare operation": lambda x: torch.special.i0(torch.hypot(x[1:], x[:-1] + 1)),
    "in place": written_in_place,
    "outside torch": NumpySquare.apply,
    "precision": lambda x: dist.MultivariateNormal(
        torch.zeros(N), precision_matrix=DIFFERENCE.T @ DIFFERENCE + torch.eye(N)
    ).log_prob(x),
}


@pytest.mark.parametrize("form", CHAINS)
def test_a_chain_however_written(form):
    assert structure_of(with_factor(CHAINS[form], N)).nnz == 2 * N - 1


@pytest.mark.parametrize("order", [1, 2, 5])
def test_a_series_of_order_k_is_banded(order):
    series = AutoRegressive(torch.full((order,), 0.1), 1.0, 30)
    nnz = structure_of(lambda: pyro.sample("x", series)).nnz
    assert nnz == (order + 1) * 30 - order * (order + 1) // 2


@pytest.mark.parametrize("one_hot", [False, True])
def test_ragged_unsorted_groups(one_hot):
    group = torch.tensor([3, 0, 3, 3, 5, 0, 1, 5, 3])  # groups 2 and 4 have no rows

    def model():
        mean, b = vector("mean", 1), vector("b", 6)
        effect = torch.eye(6)[group] @ b if one_hot else b[group]
        pyro.sample("y", dist.Poisson((mean + effect).exp()).to_event(1), obs=torch.ones(9))

    assert structure_of(model).nnz == 7 + 4


def test_crossed_plates_report_their_fill():
    def model():
        rows, columns = pyro.plate("i", 30, dim=-2), pyro.plate("j", 4, dim=-1)
        with rows:
            a = pyro.sample("a", dist.Normal(0.0, 1.0))
        with columns:
            b = pyro.sample("b", dist.Normal(0.0, 1.0))
        with rows, columns:
            pyro.sample("y", dist.Normal(a + b, 1.0), obs=torch.zeros(30, 4))

    structure = structure_of(model)
    assert (structure.nnz, structure.fill) == (30 * 5 + 10, 6)
    assert "6 of them fill" in repr(structure)


def test_an_operation_without_a_rule_is_dense_only_in_its_inputs():
    assert structure_of(with_factor(lambda x: x[:4].kthvalue(2).values, 10)).nnz == 10 + 6


def spread(rows):
    return rows[..., None] * rows[..., None, :] + torch.eye(3)


@pytest.mark.parametrize(
    "function",
    [
        lambda rows: dist.Multinomial(4, logits=rows).log_prob(torch.tensor([1.0, 0.0, 3.0])),
        lambda rows: rows.clone().index_put_((rows < 0,), torch.tensor(0.0)).sum(-1),
        lambda rows: rows.sort().values[:, 0],
        lambda rows: rows.T.topk(2, 0).values[1],
        lambda rows: rows.median(-1).values,
        lambda rows: rows.cummax(-1).values[:, -1],
        lambda rows: torch.linalg.solve(spread(rows), rows)[:, 0],
        lambda rows: torch.cholesky_solve(rows[..., None], spread(rows).tril())[:, 0, 0],
        lambda rows: torch.linalg.eigvalsh(spread(rows))[:, 2],
        lambda rows: spread(rows).matrix_exp()[:, 0, 0],
    ],
)
def test_operations_on_each_group_keep_the_groups_apart(function):
    structure = structure_of(with_factor(lambda x: function(x.view(4, 3)) ** 2, 12))
    a, b = np.triu_indices(12)
    np.testing.assert_array_equal(structure._sparsity.pattern.locate(a, b) >= 0, a // 3 == b // 3)


def test_a_right_side_shared_by_a_batch_links_all_of_it():
    def function(x):
        return torch.linalg.solve(x[:8].view(2, 2, 2) + 9 * torch.eye(2), x[8:].view(2, 3))

    found = structure_of(with_factor(function, 14))._sparsity.pattern
    assert (found.locate(np.array([0, 7]), np.array([13, 8])) >= 0).all()


def test_both_sides_of_a_branch_count():
    model = with_factor(lambda x: x[1] * x[2] if x[0] > 0 else x[3] * x[4], 6)
    assert structure_of(model).nnz == 6 + 2


def test_a_parameter_at_zero_hides_nothing():
    def model():
        x = vector("x", 5)
        pyro.factor("f", (pyro.param("weight", torch.zeros(4)) * x[1:] * x[:-1]).sum())

    assert structure_of(model).nnz == 9


def test_a_cumsum_of_positive_steps_is_dense_and_a_long_one_warns():
    assert structure_of(with_factor(lambda x: x.exp().cumsum(0) ** 2, 20)).nnz == 210
    with pytest.warns(StructureWarning, match="site 'x'.*RandomWalk"):
        assert not structure_of(with_factor(lambda x: x.exp().cumsum(0) ** 2, 2100)).truncated
    with pytest.warns(StructureWarning, match="RandomWalk.*1,250,025,000 entries"):
        assert structure_of(with_factor(lambda x: x.exp().cumsum(0) ** 2, 50_000)).truncated


def test_a_cumsum_of_innovations_is_a_chain():
    assert structure_of(with_factor(lambda x: x.cumsum(0) ** 2, 50_000)).nnz == 2 * 50_000 - 1


@pytest.mark.parametrize(
    "convert", [torch.clone, torch.Tensor.to_sparse, torch.Tensor.numpy, sp.coo_array]
)
def test_a_supplied_structure(convert):
    args = mixed_data()
    mask = torch.zeros(8, 8, dtype=torch.bool)
    mask[:2] = True
    guide = AutoSparseGaussian(mixed, structure=convert(mask))
    assert_posterior(fit(mixed, args, guide=guide).guide, mixed_posterior(*args)[0])
    assert structure_of(mixed, *args, structure=guide.structure).nnz == guide.structure.nnz == 21
    assert structure_of(mixed, *args, structure="dense").nnz == 36


def test_a_bad_structure_is_refused():
    with pytest.raises(ValueError, match=r"shape \(3, 3\).*8 unconstrained"):
        structure_of(mixed, *mixed_data(), structure=torch.eye(3))
    broken = sp.csr_array(np.eye(8))
    broken.indices[3] = 99
    with pytest.raises(ValueError, match="ind"):
        structure_of(mixed, *mixed_data(), structure=broken)


@pytest.mark.parametrize("seed", range(10))
def test_colouring_recovers_every_entry(seed):
    rng = np.random.default_rng(seed)
    mask = random_graph(rng, 40, rng.random() * 0.15).toarray()
    mask[:, : seed % 3] = mask[: seed % 3] = True
    matrix = rng.normal(size=(40, 40)) * (mask | np.eye(40, dtype=bool))
    matrix += matrix.T
    colouring, found = Colouring(sp.csr_array(mask)), np.zeros((40, 40))
    for k, probe in enumerate(colouring):
        rows, columns = (ends[colouring.entries(k)] for ends in (colouring.rows, colouring.columns))
        found[rows, columns] = found[columns, rows] = (matrix @ probe)[rows]
    np.testing.assert_allclose(found, matrix)
    assert len(colouring) < 20
