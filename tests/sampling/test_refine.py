import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import scipy.stats
import torch
from pyro.infer import MCMC, NUTS

from pyro_sparseguide import AutoSparseGaussian, fit
from pyro_sparseguide.errors import ConvergenceWarning
from tests.models import glmm, glmm_data, mixed, mixed_data, mixed_posterior, volatility


def compare(draws, reference):
    """The largest shift, and the range of widths, as benchmarks define them."""
    levels = torch.tensor([0.05, 0.5, 0.95])
    ours, theirs = draws.quantile(levels, 0), reference.quantile(levels, 0)
    width = theirs[2] - theirs[0]
    return ((ours[1] - theirs[1]) / width * 3.29).abs(), (ours[2] - ours[0]) / width


@pytest.mark.parametrize("poor", [False, True])
def test_known_skewed_marginals(poor):
    shapes = torch.tensor([0.8, 2.0, 6.0])

    def model():
        pyro.sample("g", dist.Gamma(shapes, 30.0).to_event(1))
        pyro.sample("t", dist.StudentT(5.0, 40.0, 8.0))

    if poor:
        with pytest.warns(ConvergenceWarning):
            result = fit(model, guide=AutoSparseGaussian(model, init_scale=0.01), max_steps=1)
    else:
        result = fit(model)
    draws = result.refine(min_ess=3000).get_samples()
    uniforms = (
        scipy.stats.gamma.cdf(30 * draws["g"], shapes),
        scipy.stats.t.cdf(draws["t"], 5, 40, 8),
    )
    for column in np.column_stack(uniforms).T:
        assert scipy.stats.kstest(column, "uniform").statistic < 2 / 3000**0.5


def test_a_diagonal_guide_is_refined_to_the_exact_posterior():
    args = mixed_data(num_groups=30, rows=90)
    result = fit(mixed, args, guide=AutoSparseGaussian(mixed, structure="diagonal"), correct=False)
    assert "beta" in result.diagnose().doubtful
    draws = result.refine(min_ess=1500)
    flat = torch.cat(list(draws.get_samples().values()), 1)
    shift, width = compare(flat, mixed_posterior(*args)[0].sample((50_000,)))
    assert draws.converged and shift.max() < 0.12 and (width - 1).abs().max() < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("model", [glmm, volatility])
def test_against_live_nuts(model):
    args = glmm_data() if model is glmm else (torch.randn(30) * torch.randn(30).mul(0.3).exp(),)
    mcmc = MCMC(NUTS(model, max_tree_depth=5), 1000, 200, disable_progbar=True)
    mcmc.run(*args)
    result = fit(model, args)
    gaussian, refined = result.sample(4000), result.refine().get_samples()
    for name, reference in mcmc.get_samples().items():
        for draws, least in ((gaussian, 0.7), (refined, 0.8)):
            shift, width = compare(draws[name], reference)
            assert shift.max() < 0.3 and least < width.min() and width.max() < 1.25, name


def test_refine_gets_through_a_funnel():
    def model():
        v = pyro.sample("v", dist.Normal(0.0, 3.0))
        with pyro.plate("items", 9):
            pyro.sample("x", dist.Normal(0.0, (v / 2).exp()))

    result = fit(model, correct=False)
    assert result.diagnose().doubtful[0] == "v"
    draws = result.refine(min_ess=2000).get_samples()
    for white in draws["v"] / 3, draws["x"][:, 0] / (draws["v"] / 2).exp():
        assert scipy.stats.kstest(white, "norm").statistic < 2 / 2000**0.5


def test_the_budget_and_the_seed():
    result, state = fit(glmm, glmm_data()), torch.get_rng_state()
    with pytest.warns(ConvergenceWarning, match="ESS missed.*max_gradients"):
        first, second = (result.refine(max_gradients=100, seed=3) for _ in range(2))
    assert not first.converged and first.gradients < 130 and "not to be trusted" in repr(first)
    assert torch.equal(first.get_samples()["b"], second.get_samples()["b"])
    assert torch.equal(state, torch.get_rng_state())
