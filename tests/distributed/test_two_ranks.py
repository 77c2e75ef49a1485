"""A fit over two processes, against the same fit in one and against exact answers."""

import os

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

from benchmarks import large_models
from benchmarks.large_accuracy import errors
from pyro_sparseguide import AutoSparseGaussian, fit
from pyro_sparseguide.sampling.driver.loop import Loop
from pyro_sparseguide.variational.schedule.limits import ImproperCheck
from tests.models import glmm, glmm_data, mixed, mixed_data, mixed_posterior
from tests.sampling import exact
from tests.sampling.exact import binary, binary_data

BOTH = ["scale", "beta"]


def own_part(args, rank):
    x, group, num_groups, y = args
    rows = group % 2 == rank
    return x[rows], group[rows] // 2, (num_groups + 1 - rank) // 2, y[rows]


def fit_part(rank, model, args, shared, seed=0, correct=False):
    """:param shared: for each rank."""
    result = fit(model, own_part(args, rank), shared=shared[rank], seed=seed, correct=correct)
    return result.summary("all"), result.elbo, result.converged


def test_a_gaussian_posterior_is_exact(two_ranks):
    args = mixed_data(7, 35)
    posterior, evidence = mixed_posterior(*args)
    answers = two_ranks(fit_part, mixed, args, [["beta"]] * 2, 0, True)
    for rank, (table, elbo, converged) in enumerate(answers):
        own = [0, 1, *range(2 + rank, 9, 2)]
        np.testing.assert_allclose(table["mean"], posterior.mean[own], atol=1e-7)
        np.testing.assert_allclose(table["sd"], posterior.stddev[own], atol=1e-7)
        assert converged and elbo == pytest.approx(evidence)


def test_the_gaussian_is_that_of_one_process(two_ranks, seed):
    args = glmm_data(60, 360)
    alone = fit(glmm, args, correct=False)
    answers = two_ranks(fit_part, glmm, args, [BOTH, BOTH[::-1]], seed)
    for rank, (table, elbo, converged) in enumerate(answers):
        expected = alone.summary("all").iloc[[0, 1, 2, *range(3 + rank, 63, 2)]].to_numpy()
        assert converged and elbo == pytest.approx(alone.elbo, abs=0.2)
        assert (abs(table.to_numpy() - expected) < 0.1 * expected[:, 1:2]).all()


def lopsided(x, group, num_groups, y):
    """A kink calls for first-order steps, and only a rank with an odd count has long columns."""
    level = pyro.sample("level", dist.Normal(0.0, 1.0))
    with pyro.plate("groups", num_groups):
        b = pyro.sample("b", dist.Laplace(0.0, 0.1))
    mean = level + (b.cumsum(0) if num_groups % 2 else b)[group]
    pyro.sample("y", dist.Normal(mean, 3.0).to_event(1), obs=y)


@pytest.mark.parametrize("correct", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_ranks_with_unlike_patterns_take_the_same_first_order_steps(two_ranks, correct, seed):
    job = lopsided, glmm_data(81, 324), [["level"]] * 2, seed, correct
    (first, *ending), (second, *other) = two_ranks(fit_part, *job)
    assert ending == other and ending[1]
    np.testing.assert_allclose(first.loc["level"], second.loc["level"], rtol=0.05)


def crossed(row, column, y):
    level = pyro.sample("level", dist.Normal(0.0, 3.0))
    a, b = (pyro.sample(name, dist.Normal(torch.zeros(30), 1.0).to_event(1)) for name in "ab")
    pyro.sample("y", dist.Normal(level + a[row] + b[column], 1.0).to_event(1), obs=y)


def fit_crossed(rank, parts, limits):
    guide = AutoSparseGaussian(crossed, max_nnz=limits[rank])
    result = fit(crossed, parts[rank], guide=guide, shared=["level"], seed=0, correct=False)
    return result.summary("level"), result.converged, guide.structure.truncated


@pytest.mark.parametrize("limits", [(200, 200), (200, 10_000)])
def test_a_truncated_pattern_keeps_the_shared_sites_exact(two_ranks, limits):
    parts = [(*torch.randint(30, (2, 120)), 1 + torch.randn(120)) for _ in range(2)]
    precision, weighted = 1 / 9, 0.0
    for row, column, y in parts:
        covariance = torch.eye(120) + (row == row[:, None]) + (column == column[:, None])
        weights = torch.linalg.solve(covariance, torch.ones(120))
        precision, weighted = precision + weights.sum().item(), weighted + (weights @ y).item()
    for limit, (table, converged, truncated) in zip(limits, two_ranks(fit_crossed, parts, limits)):
        assert converged and truncated == (limit == 200)
        assert table["mean"].item() == pytest.approx(weighted / precision, abs=1e-3)
        assert table["sd"].item() == pytest.approx(precision**-0.5, rel=1e-3)


def gaussian_on_one_rank(rank):
    level = pyro.sample("level", dist.Normal(0.0, 1.0))
    with pyro.plate("groups", 3):
        b = pyro.sample("b", dist.Normal(level, 1.0))
        noise = dist.StudentT(1e6, b, 1.0) if rank else dist.Normal(b, 1.0)
        pyro.sample("y", noise, obs=torch.ones(3))


def level_with_one_gaussian_rank(rank):
    result = fit(gaussian_on_one_rank, (rank,), shared=["level"], seed=0, correct=False)
    return result.summary("level").loc["level", ["mean", "sd"]].tolist()


def test_one_ranks_hessian_may_be_constant_while_the_others_is_not(two_ranks):
    """The t is normal to about 1e-6, so six groups each add a half to the precision.

    Steps on a Hessian that changes stop a little short of that, as they do in one process.
    """

    def whole():
        level = pyro.sample("level", dist.Normal(0.0, 1.0))
        b = pyro.sample("b", dist.Normal(level, 1.0).expand([6]).to_event(1))
        pyro.sample("y", dist.StudentT(1e6, b, 1.0).to_event(1), obs=torch.ones(6))

    alone = fit(whole, seed=0, correct=False).summary("level")["sd"].item()
    assert alone == pytest.approx(1 / 2, rel=0.01)
    for found in two_ranks(level_with_one_gaussian_rank):
        assert found == pytest.approx([3 / 4, alone], abs=1e-5)


def with_factors(rank):
    a, b, c, d = (pyro.sample(name, dist.Normal(0.0, 1.0)) for name in "abcd")
    pyro.factor("penalty", -(a**2) / 2)
    pyro.factor("own data", -((b - rank) ** 2) / 2)
    pyro.sample("repeated", dist.Normal(c, 1.0), obs=torch.tensor(0.0))
    with pyro.plate("groups", 1):
        pyro.factor("own group", -((d - pyro.sample("u", dist.Normal(0.0, 1.0))) ** 2) / 2)


def precisions_with_factors(rank):
    result = fit(with_factors, (rank,), shared=list("abcd"), seed=0)
    return list(result.summary(list("abcd"))["sd"] ** -2)


def test_a_common_factor_counts_once_and_one_with_a_ranks_data_counts_for_each(two_ranks):
    for precisions, said in zip(two_ranks(precisions_with_factors), two_ranks.warned):
        assert precisions == pytest.approx([2, 3, 3, 2])
        assert "same data at site 'repeated'," in said


def correct_part(rank, size, seed):
    own = np.split(binary_data(size)[0], [size // 3])[rank]
    result = fit(binary, (own,), shared=["mean", "scale"], seed=seed)
    return result.summary("all"), result.log_evidence, result.diagnose()


@pytest.mark.parametrize("size", [40, pytest.param(12_000, marks=pytest.mark.slow)])
def test_the_corrected_posterior_is_that_of_one_process(two_ranks, size, seed):
    args = binary_data(size)
    truth, alone = exact.exact_binary(*args), fit(binary, args)
    score, expected = alone.diagnose().table["score"]["scale"], alone.summary("b")
    for rank, (table, evidence, diagnosis) in enumerate(two_ranks(correct_part, size, seed)):
        for name, true in truth.quantiles.items():
            shift, width = exact.errors(table.loc[name, ["5%", "50%", "95%"]], true)
            assert shift < 0.2 and 0.87 < width < 1.13
        own = expected[size // 3 :] if rank else expected[: size // 3]
        assert (abs(table["mean"][2:].to_numpy() - own["mean"]) < 0.2 * own["sd"]).all()
        assert diagnosis.ok and diagnosis.table["score"]["scale"] == pytest.approx(score, abs=0.1)
        assert size > 100 or evidence == pytest.approx(truth.log_evidence, abs=0.2)


def large_errors(rank, known, cut, seed):
    args = [part.tensor_split([cut])[rank] for part in known.args]
    with pytest.MonkeyPatch.context() as patch:
        if len(known.args[1]) < 30_000:
            patch.setattr("pyro_sparseguide.sampling.driver.history._MOST_NUMBERS", 1e6)
            patch.setattr("pyro_sparseguide.sampling.hmc.mass._MOST_LEARNED", 1000)
        result = fit(known.model, args, shared=["beta", "scale"], seed=seed)
    own = known._replace(locals={"b": np.split(known.locals["b"], [cut], 1)[rank]})
    return errors(result, own), bool(result._record.correction.draws.remainder)


@pytest.mark.parametrize("size", [2500, pytest.param(100_000, marks=pytest.mark.slow)])
def test_a_model_too_large_for_its_draws_is_right_across_ranks(two_ranks, size, seed):
    answers = two_ranks(large_errors, large_models.binary_panel(size), 1000, seed)
    for (shift, narrowest, widest, ends), by_moments in answers:
        assert by_moments and shift <= 0.3 and 0.85 <= narrowest <= widest <= 1.18 and ends < 0.25
    assert answers[0][0][:3] == pytest.approx(answers[1][0][:3])
    assert not any(two_ranks.warned)


def decisions_after_a_restart(rank, size):
    own = np.split(binary_data(size)[0], [size // 3])[rank]
    found = []

    def restart(loop):
        loop._extend(loop.chains, loop.history, 4, np.inf)
        start = loop.start(loop.history.draws())
        found.extend([start[:, loop.target.shared], loop.target.common.random()])

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("pyro_sparseguide.sampling.driver.history._MOST_NUMBERS", 1e5)
        patch.setattr(Loop, "_sample", restart)
        fit(binary, (own,), shared=["mean", "scale"], seed=0)
    return found


def test_ranks_that_restart_from_moments_go_on_to_decide_alike(two_ranks):
    (first, decision), (second, other) = two_ranks(decisions_after_a_restart, 90)
    np.testing.assert_allclose(first, second)
    assert decision == other


@pytest.mark.parametrize(
    "other, message",
    [(["beta"], "disagree about shared site 'scale'"), (["beta", "sacle"], "'sacle'")],
)
def test_a_fault_in_one_ranks_call_reaches_both(two_ranks, other, message):
    for error in two_ranks(fit_part, glmm, glmm_data(), [BOTH, other]):
        assert isinstance(error, Exception) and message in str(error)


def fit_or_die(rank, args):
    if rank:
        ImproperCheck.trouble = lambda self, q: os._exit(1)
    return fit_part(rank, glmm, args, [BOTH] * 2)


def test_the_death_of_a_rank_is_reported(two_ranks):
    assert "lost contact" in str(two_ranks(fit_or_die, glmm_data())[0])
