import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Trace_ELBO
from pyro.infer.autoguide import AutoLowRankMultivariateNormal, AutoMultivariateNormal, AutoNormal
from torch.testing import assert_close

from pyro_sparseguide import Adadelta, AutoSparseGaussian, StoppingRule, TraceSTL_ELBO, fit
from pyro_sparseguide.errors import ConvergenceWarning
from tests.dense import entry_places, to_dense
from tests.models import mixed, mixed_data, mixed_posterior, train
from tests.monte_carlo import assert_mean


def gradients(loss, model, guide, *args):
    value = loss.differentiable_loss(model, guide, *args)
    params = dict(sorted(pyro.get_param_store().named_parameters()))
    return dict(zip(params, torch.autograd.grad(-value, list(params.values()))))


def paper_gradients(pattern, loc, factor, noise, exact, estimator=2):
    """Section 3.4 of the paper in dense algebra, with the diagonal on the log scale."""
    values = factor.clone()
    values[pattern.diagonal] = values[pattern.diagonal].exp()
    T = to_dense(pattern, values)
    offset = T.inverse().T @ noise
    g = -exact.precision_matrix @ (loc + offset - exact.mean)
    g = g + T @ noise if estimator == 2 else g
    g_T = -offset.outer(T.inverse() @ g) - (estimator == 1) * (1 / T.diagonal()).diag()
    g_T.diagonal().mul_(T.diagonal())
    return g, g_T[entry_places(pattern)]


@pytest.mark.parametrize("loss, estimator", [(Trace_ELBO(), 1), (TraceSTL_ELBO(), 2)])
def test_the_papers_closed_form(loss, estimator):
    args, guide = mixed_data(), AutoSparseGaussian(mixed)
    guide(*args)
    guide.loc.data.normal_()
    guide.factor.data.normal_()
    torch.manual_seed(1)
    factor, loc = gradients(loss, mixed, guide, *args).values()
    torch.manual_seed(1)
    state = guide.structure._sparsity.pattern, guide.loc.data, guide.factor.data, torch.randn(8)
    assert_close((loc, factor), paper_gradients(*state, mixed_posterior(*args)[0], estimator))


def test_zero_for_every_draw_at_the_posterior():
    args = mixed_data()
    guide = fit(mixed, args).guide
    for _ in range(5):
        assert (
            max(g.abs().max() for g in gradients(TraceSTL_ELBO(), mixed, guide, *args).values())
            < 1e-8
        )
        assert TraceSTL_ELBO().loss(mixed, guide, *args) == pytest.approx(
            -mixed_posterior(*args)[1]
        )


def chain():
    a = pyro.sample("a", dist.Normal(pyro.param("prior_mean", torch.tensor(0.5)), 1.0))
    pyro.sample("y", dist.Normal(pyro.sample("b", dist.Normal(a, 1.0)), 1.0), obs=torch.tensor(2.0))


def chained_guide():
    p = pyro.param("p", torch.tensor([0.3, -0.2, 0.7, 0.1]))
    a = pyro.sample("a", dist.Normal(p[0], p[1].exp()))
    pyro.sample("b", dist.Normal(p[2] * a, (p[3] + 0.2 * a.tanh()).exp()))


@pytest.mark.parametrize(
    "make",
    [AutoSparseGaussian, AutoNormal, AutoMultivariateNormal, AutoLowRankMultivariateNormal, None],
)
def test_unbiased(make):
    guide = make(chain, init_scale=0.8) if make else chained_guide
    options = dict(num_particles=10_000, vectorize_particles=True, max_plate_nesting=0)
    guide()
    ours, pyros = (
        [gradients(loss(**options), chain, guide) for _ in range(40)]
        for loss in (TraceSTL_ELBO, Trace_ELBO)
    )
    assert "prior_mean" in ours[0] and ours[0].keys() == pyros[0].keys()
    for name in ours[0]:
        assert_mean(torch.stack([a[name] - b[name] for a, b in zip(ours, pyros)]), 0.0, name)


def test_other_guides_stick_too():
    def model():
        with pyro.plate("items", 10, subsample_size=4):
            pyro.sample("x", dist.LogNormal(0.0, 0.1))

    found = gradients(TraceSTL_ELBO(), model, AutoNormal(model, init_scale=0.1))
    assert max(g.abs().max() for g in found.values()) < 1e-10


def listing(params, gradient_of, steps):
    """The paper's ADADELTA listing."""
    squares, changes = torch.zeros_like(params), torch.zeros_like(params)
    for step in range(steps):
        g = gradient_of(params, step)
        squares = 0.95 * squares + 0.05 * g**2
        change = (changes + 1e-6).sqrt() / (squares + 1e-6).sqrt() * g
        changes = 0.95 * changes + 0.05 * change**2
        params = params + change
    return params


@pytest.mark.parametrize("loop", ["svi", "fit"])
def test_adadelta_follows_the_listing(loop):
    args, guide = mixed_data(), AutoSparseGaussian(mixed, init_scale=1.0)
    guide(*args)
    exact, pattern = mixed_posterior(*args)[0], guide.structure._sparsity.pattern
    torch.manual_seed(1)
    if loop == "svi":
        noise = [torch.randn(8) for _ in range(30)]
        torch.manual_seed(1)
        train(mixed, guide, args, 30, optim=Adadelta())
    else:
        noise = torch.from_numpy(np.random.default_rng([1, 1]).standard_normal((30, 8)))
        with pytest.warns(ConvergenceWarning, match="30 steps"):
            fit(mixed, args, guide=guide, method="adadelta", max_steps=30, seed=1)
    expected = listing(
        torch.zeros(8 + pattern.nnz),
        lambda p, step: torch.cat(paper_gradients(pattern, p[:8], p[8:], noise[step], exact)),
        30,
    )
    assert_close(torch.cat([guide.loc, guide.factor]).data, expected)


@pytest.mark.parametrize(
    "windows, converged",
    [
        ([-90, -20, -10, -10.2, -10.1, -10.3, -10.1], True),
        ([-90, -20, -10, -11, -10.5, -11, -9.9, -10, -500, -10, -10], True),
        ([-90, -20, -10, -50, -400, -1e4, -1e6], False),
        ([-90, -20, -10, -10.1, math.nan, math.nan, math.nan], False),
    ],
)
def test_the_stopping_rule(windows, converged):
    rule = StoppingRule(F=4)
    stops = [rule.update(mean + (-1) ** k) for mean in windows for k in range(4)]
    assert stops == [False] * (len(stops) - 1) + [True]
    assert (rule.converged, rule.diverged) == (converged, not converged)
    assert (StoppingRule().F, StoppingRule().M) == (2500, 3)
