"""The changes of variables, against dense linear algebra and finite differences."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

from pyro_sparseguide.graph.runtime.lanes import LANES
from pyro_sparseguide.graph.runtime.simd import transposed
from pyro_sparseguide.linalg.gaussian import Gaussian
from pyro_sparseguide.sampling.hmc.chains import Chains
from pyro_sparseguide.sampling.moments.stein import SUMS
from pyro_sparseguide.sampling.reparam import choice
from pyro_sparseguide.sampling.reparam.choice import conditional_layers
from pyro_sparseguide.sampling.reparam.layers import Whitening
from pyro_sparseguide.sampling.reparam.marginal import Marginals
from pyro_sparseguide.sampling.reparam.noncentring import Noncentring, whitening_layers
from pyro_sparseguide.sampling.reparam.skew import Skew, skewing
from tests.dense import random_factor, to_dense
from tests.sampling import hierarchies
from tests.sampling.targets import fitted_target

MODELS = [
    hierarchies.correlated_slopes,
    hierarchies.scale_for_each_group,
    hierarchies.non_centred_counts,
    hierarchies.horseshoe,
]
STEP = 1e-6


def placed(layer, z):
    layer.place(x := z.copy())
    return x


def assert_consistent(layer, z, rng):
    """Its volume, gradient and inverse are those of the map that it applies."""
    nudges, slopes = STEP * np.eye(len(z))[..., None], rng.normal(size=z.shape)

    def differences(f):
        return np.array([f(z + nudge) - f(z - nudge) for nudge in nudges]) / (2 * STEP)

    jacobians = differences(lambda z: placed(layer, z)).transpose(2, 0, 1)
    gradient = differences(lambda z: (slopes * placed(layer, z)).sum(0) + layer.log_volume())
    x = placed(layer, z)
    np.testing.assert_allclose(np.linalg.slogdet(jacobians)[1], layer.log_volume(), atol=1e-5)
    layer.pull(slopes)
    np.testing.assert_allclose(slopes, gradient, rtol=1e-4, atol=1e-5)
    layer.locate(x)
    np.testing.assert_allclose(x, z, atol=1e-7)


def chains_on(model, *args):
    target = fitted_target(model, args)
    draws = target.gaussian.place(target.noise(32))
    with np.errstate(all="ignore"):
        return Chains(target, conditional_layers(target, draws, 1e7), draws, LANES)


@pytest.mark.parametrize("seed", range(10))
def test_whitening_is_the_dense_map(seed):
    (pattern, values), rng = random_factor(seed), np.random.default_rng(seed)
    q = Gaussian(rng.normal(size=pattern.dim), pattern, values)
    layer, z = Whitening(q, np.ones(q.dim, bool)), rng.normal(size=(q.dim, 2 * LANES))
    expected = q.loc[:, None] + np.linalg.solve(to_dense(pattern, values).numpy().T, z)
    np.testing.assert_allclose(placed(layer, z), expected)
    assert_consistent(layer, z, rng)


@pytest.mark.parametrize("seed", range(5))
def test_marginals_make_a_skewed_law_nearly_normal(seed):
    rng = np.random.default_rng(seed)
    draws = np.log(np.abs(rng.normal(size=(2, 4000)))) * [[1], [-3]]
    assert_consistent(Marginals(np.array([2, 0]), draws), 2 * rng.normal(size=(3, LANES)), rng)
    Marginals(np.arange(2), draws).locate(draws)
    for row in np.quantile(draws, [0.025, 0.5, 0.975], axis=1).T:
        np.testing.assert_allclose(row, [-1.96, 0, 1.96], atol=0.2)


@pytest.mark.parametrize("seed", range(5))
def test_skew_has_the_volume_and_gradient_of_its_map(seed):
    rng = np.random.default_rng(seed)
    layer, (y, slopes) = Skew(rng.uniform(-2, 2, 300)), 2 * rng.normal(size=(2, 300, LANES))

    def bent(y):
        layer.place(y, u := np.empty_like(y))
        return u

    low, u, high = (bent(y + step) for step in (-1e-3, 0, 1e-3))
    first, second = (high - low) / 2e-3, (high - 2 * u + low) / 1e-6
    np.testing.assert_allclose(layer.log_volume(y), np.log(first).sum(0), atol=1e-4)
    layer.pull(y, gradient := slopes.copy())
    np.testing.assert_allclose(gradient, slopes * first + second / first, atol=1e-5)
    layer.add_moments(y, gradient, kept := np.arange(LANES) > 2, sums := np.zeros((300, SUMS)))
    np.testing.assert_allclose(sums[:, -1], (u * u * slopes)[:, kept].sum(1), atol=1e-8)
    layer.locate(u)
    np.testing.assert_allclose(u, y, atol=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_noncentring_is_consistent(seed):
    rng, scales = np.random.default_rng(seed), np.array([4, 1])
    table = 0.3 * rng.normal(size=(9, 2, 2))
    table[scales] = 0
    layer = Noncentring(scales, rng.normal(size=2), table)
    assert_consistent(layer, rng.normal(size=(9, 2 * LANES)), rng)


def centred_groups(y):
    scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
    b = pyro.sample("b", dist.Normal(torch.zeros(len(y)), scale).to_event(1))
    pyro.sample("y", dist.Normal(b, 1.0).to_event(1), obs=y)


def test_noncentring_finds_how_the_locals_follow_their_scale():
    target = fitted_target(centred_groups, (1.5 * torch.randn(500),))
    q = target.gaussian
    layers = whitening_layers(target, q.place(target.noise(32)))
    z = np.zeros((501, LANES))
    z[1:, 1::2], z[0, :2], z[0, 2:4] = 1, -1, 1  # the locals' mean and SD, at two scales
    x = placed(layers[1], placed(layers[0], z))
    growth = np.log((x[1:, 3] - x[1:, 2]) / (x[1:, 1] - x[1:, 0]))
    variances = 1 / (1 + np.exp(-2 * x[0]))
    np.testing.assert_allclose(growth, np.log(variances[2] / variances[0]) / 2, rtol=0.1)


def test_skewing_changes_the_third_moment_alone():
    y, weights = np.polynomial.hermite_e.hermegauss(80)
    u = skewing(skewness := np.linspace(-0.9, 0.9, 8))(y[:, None])
    for power, expected in (1, 0), (2, 1), (3, skewness):
        np.testing.assert_allclose(weights @ u**power / weights.sum(), expected, atol=2e-3)


@pytest.mark.parametrize("model", MODELS)
def test_conditional_layers_are_consistent(model):
    chains, rng = chains_on(model, model()), np.random.default_rng(0)
    assert chains.conditionals
    for layer in chains.conditionals:
        layer.locate(z := chains.state.points.copy())
        assert_consistent(layer, z, rng)


@pytest.mark.parametrize("model", MODELS)
def test_trajectories_are_reversible_and_keep_their_energy(model):
    chains = chains_on(model, model())
    momentum, size = chains.target.noise(LANES).T, np.full(LANES, 1e-3)
    chains.dynamics.mass._skew = Skew(np.linspace(-0.5, 0.5, chains.target.dim))
    chains.state = chains.dynamics.locate(chains.state.points)
    out = chains.dynamics.run(chains.state, momentum, size, 100)
    back = chains.dynamics.run(out.end, -out.momentum, size, 100)
    assert np.abs(out.error).max() < 1e-3
    np.testing.assert_allclose(back.end.points, chains.state.points, atol=1e-7)


@pytest.mark.parametrize("centred", [False, True])
def test_gaussian_latents_are_whitened_exactly_at_any_scale(centred):
    y = torch.randn(15).cumsum(0)

    def walk():
        step, noise = pyro.sample("scales", dist.HalfNormal(torch.ones(2)).to_event(1))
        x = pyro.sample("x", dist.Normal(torch.zeros(15), step if centred else 1.0).to_event(1))
        pyro.sample(
            "y", dist.Normal(x.cumsum(0) * (1 if centred else step), noise).to_event(1), obs=y
        )

    chains, rng = chains_on(walk), np.random.default_rng(0)
    (layer,), z = chains.conditionals, rng.normal(size=(17, LANES))
    z[:2] = rng.uniform(-5, 1, (2, 1))
    logs = chains.target.density.value(transposed(placed(layer, z)))
    assert np.ptp(logs + (z[2:] ** 2).sum(0) / 2) < 1e-5


def layers_of(model, *args, most=1e7):
    target = fitted_target(model, args, max_steps=60)
    with np.errstate(all="ignore"):
        return conditional_layers(target, target.gaussian.place(target.noise(32)), most)


def test_scales_that_are_locals_get_a_layer_of_their_own():
    y = hierarchies.scale_for_each_group()
    top, bottom = layers_of(hierarchies.scale_for_each_group, y)
    assert set(range(2, 14)) <= set(top.mapped) and len(bottom.mapped) == y.numel()


@pytest.mark.parametrize("size, logarithm", [(2, False), (12, True)])
def test_a_scale_is_told_by_its_support_or_its_size_where_all_are_linked(size, logarithm):
    basis, y = torch.randn(20, size), torch.randn(20)

    def model():
        scale = pyro.sample("scale", (dist.Normal if logarithm else dist.LogNormal)(0.0, 1.0))
        z = pyro.sample("z", dist.Normal(torch.zeros(size), 1.0).to_event(1))
        mean = (scale.exp() if logarithm else scale) * (basis @ z)
        pyro.sample("y", dist.Normal(mean, 1.0).to_event(1), obs=y)

    (layer,) = layers_of(model)
    assert layer.scales.tolist() == [0] and len(layer.mapped) == size


def test_a_block_of_globals_that_is_too_dear_is_left_out_of_the_layer():
    x, group = torch.randn(400, 40), torch.arange(400) % 200

    def model():
        scale = pyro.sample("scale", dist.HalfNormal(1.0))
        beta = pyro.sample("beta", dist.Normal(torch.zeros(40), 1.0).to_event(1))
        b = pyro.sample("b", dist.Normal(torch.zeros(200), scale).to_event(1))
        pyro.sample("y", dist.Normal(x @ beta + b[group], 1.0).to_event(1), obs=x[:, 0])

    (whole,), (part,) = layers_of(model), layers_of(model, most=1e5)
    assert len(whole.mapped) == 240 and len(part.mapped) == 200


@pytest.mark.parametrize("failures", [1, 2])
def test_an_expansion_that_is_not_proper_is_tried_narrower_and_then_concave(failures, monkeypatch):
    tried, expand = [], choice.expand

    def failing(tape, roles, draws, concave, most):
        tried.append((draws.std(1).mean(), concave))
        form = expand(tape, roles, draws, concave, most)
        return form._replace(weight=form.weight * np.nan) if len(tried) <= failures else form

    monkeypatch.setattr(choice, "expand", failing)
    assert layers_of(hierarchies.non_centred_counts, hierarchies.non_centred_counts())
    assert tried[1][0] < tried[0][0] / 5 and tried[-1][1] == (failures == 2)


def test_a_spline_from_few_draws_leaves_room_for_a_longer_tail():
    """The logarithm of a half-normal value, whose tail is exponential."""
    draws = np.log(stats.halfnorm.ppf(np.arange(0.5, 200) / 200))[None]
    end = placed(Marginals(np.arange(1), draws), np.array([[-3.0]]))
    assert end < np.log(stats.halfnorm.ppf(stats.norm.cdf(-3)))


def test_a_wild_draw_cannot_overflow_the_widths_of_a_noncentring():
    target = fitted_target(centred_groups, (0.1 * torch.randn(50),))
    draws = target.gaussian.place(target.noise(32))
    draws[0, 0] -= 10
    assert (
        np.abs(placed(whitening_layers(target, draws)[0], np.full((51, LANES), -5.0))).max() < 1e12
    )
