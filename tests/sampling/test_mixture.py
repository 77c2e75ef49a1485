"""Posteriors with several modes, against quadrature and closed forms. Any warning is an error."""

import itertools
import math
from unittest.mock import patch

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from scipy.special import gammaln, log_expit, logsumexp, softmax

from pyro_sparseguide import fit
from pyro_sparseguide.errors import AccuracyWarning
from pyro_sparseguide.sampling.driver import correction
from pyro_sparseguide.variational.multistart.local_search import LocalSearch

pytestmark = pytest.mark.filterwarnings("error::pyro_sparseguide.errors.SparseGuideWarning")
seeds = pytest.mark.parametrize("seed", range(2))


def observe(law, y):
    y = torch.as_tensor(y, dtype=torch.float64)
    pyro.sample("y", law.expand(y.shape).to_event(y.dim()), obs=y)


def assert_law(draws, grid, log_density):
    """The greatest gap between the two distribution functions is that of an ESS of 800."""
    weights, draws = softmax(np.asarray(log_density)), np.sort(np.asarray(draws))
    levels = np.interp(draws, grid, np.cumsum(weights) - weights / 2)
    assert np.abs(levels - np.arange(0.5, len(draws)) / len(draws)).max() < 0.07


def spike_and_slab(spike, slab):
    means, sds = torch.tensor([spike, slab]).T
    return dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), dist.Normal(means, sds))


@seeds
@pytest.mark.parametrize(
    "spike, slab, y",
    [
        ((0.0, 0.01), (0.0, 2.0), 0.8),
        ((0.0, 0.001), (0.0, 3.0), 2.5),
        ((0.0, 0.02), (-4.0, 2.0), -2.0),
        ((1.5, 0.01), (0.0, 3.0), 0.0),
    ],
)
def test_a_spike_and_its_slab_are_weighed(spike, slab, y, seed):
    prior, grid = spike_and_slab(spike, slab), np.linspace(-12, 12, 200_001)
    result = fit(lambda: observe(dist.Normal(pyro.sample("x", prior), 1.0), y), seed=seed)
    joint = prior.log_prob(torch.tensor(grid)).numpy() + stats.norm.logpdf(y, grid)
    assert_law(result.sample(3000, seed=0)["x"], grid, joint)
    evidence = np.mean([stats.norm.pdf(y, mean, math.hypot(sd, 1)) for mean, sd in (spike, slab)])
    assert result.log_evidence == pytest.approx(math.log(evidence), abs=0.15)


def test_a_slabs_chains_pass_through_the_spike_without_diverging(seed):
    prior = spike_and_slab((0.0, 0.01), (0.0, 2.0))
    with patch.object(correction, "judge", wraps=correction.judge) as judge:
        for k in range(4):
            fit(lambda: observe(dist.Normal(pyro.sample("x", prior), 1.0), 0.8), seed=seed + k)
    divergent = [call.args[0].history.divergent_share for call in judge.call_args_list]
    assert len(divergent) == 8 and max(divergent) < 0.005


def doubtful_groups(count):
    """Of 40 groups, the first few have two readings that disagree."""
    y = torch.linspace(-1.5, 1.5, 40)[:, None] + torch.tensor([-0.05, 0.05])
    y[:count] = torch.tensor([-1.0, 1.4])

    def model():
        pyro.sample("other", dist.Normal(0.0, 1.0))
        with pyro.plate("groups", len(y)):
            x = pyro.sample("x", dist.Normal(0.0, 1.0))
            pyro.sample("y", dist.StudentT(10.0, x[:, None], 0.1).to_event(1), obs=y)

    return model


@seeds
@pytest.mark.parametrize("count", [1, 2])
def test_the_modes_of_single_locals_are_weighed_and_combined(count, seed):
    x, grid = fit(doubtful_groups(count), seed=seed).sample(3000)["x"], np.linspace(-4, 4, 4001)
    joint = stats.norm.logpdf(grid) + stats.t.logpdf([[-1], [1.4]], 10, grid, 0.1).sum(0)
    for k in range(count):
        assert_law(x[:, k], grid, joint)
    both = softmax(joint)[grid > 0.2].sum() ** count
    assert (x[:, :count] > 0.2).all(1).double().mean() == pytest.approx(both, abs=0.05)


def test_modes_too_many_to_weigh_are_warned_of():
    def model():
        pyro.sample("other", dist.Normal(0.0, 1.0))
        with pyro.plate("groups", 20):
            x = pyro.sample("x", dist.Normal(0.5, 2.0))
            pyro.sample("y", dist.Normal(x * x, 0.1), obs=torch.full((20,), 4.0))

    with pytest.warns(AccuracyWarning) as caught:
        result = fit(model, seed=0, correct=False)
    assert "other modes at other values of site 'x'" in str(caught[0].message)
    assert result.diagnose().doubtful == ["x"] and result.log_evidence is None


@seeds
def test_the_modes_of_one_coordinate_too_many_to_list_are_warned_of(seed):
    def model():
        angle = pyro.sample("angle", dist.Normal(0.0, 15.0))
        observe(dist.Normal(torch.stack([angle.sin(), angle.cos()]), 0.1), [0.6, 0.8])

    with pytest.warns(AccuracyWarning, match="other modes at other values of site 'angle'"):
        assert fit(model, seed=seed).log_evidence is None


@seeds
@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("unit, variance", [(10.0, 1.85), (1000.0, 2.33)])
def test_a_precision_has_a_mode_on_the_plateau_and_one_from_the_data(unit, variance, centred, seed):
    """The default start leads to the data's mode in the smaller unit, and else to the prior's."""
    y = stats.norm.ppf(np.arange(0.5, 100) / 100)
    y *= unit * variance**0.5 / y.std()

    def model():
        sd = pyro.sample("precision", dist.Gamma(1.0, 1e-4)).rsqrt()
        with pyro.plate("groups", len(y)):
            b = pyro.sample("b", dist.Normal(0.0, sd if centred else 1.0))
            pyro.sample("y", dist.Normal(b if centred else sd * b, unit), obs=torch.tensor(y))

    grid = np.linspace(-18, 13, 3000)
    joint = stats.norm.logpdf(y[:, None], 0, np.sqrt(unit**2 + np.exp(-grid))).sum(0)
    joint += grid - 1e-4 * np.exp(grid)
    assert 0.1 < softmax(joint)[grid > 3].sum() < 0.9
    assert_law(fit(model, seed=seed).sample(3000, seed=0)["precision"].log(), grid, joint)


@seeds
def test_two_rates_that_can_trade_places_are_no_relabelling(seed):
    """The data fix a sum and a product, and so the two values but not their order."""

    def model():
        a, b = pyro.sample("a", dist.Normal(1.2, 2.0)), pyro.sample("b", dist.Normal(0.6, 2.0))
        observe(dist.Normal(torch.stack([a + b, a * b]), 0.05), [2.5, 1.0])

    a, b = np.meshgrid(grid := np.linspace(0, 2.6, 800), grid, indexing="ij")
    joint = -((a + b - 2.5) ** 2 + (a * b - 1) ** 2) / 0.005 - ((a - 1.2) ** 2 + (b - 0.6) ** 2) / 8
    assert_law(fit(model, seed=seed).sample(3000, seed=0)["a"], grid, logsumexp(joint, 1))


@seeds
@pytest.mark.parametrize("scale", [10.0, 100.0])
def test_a_separated_slope_follows_its_prior(scale, seed):
    def model():
        observe(dist.Bernoulli(logits=pyro.sample("b", dist.Normal(0.0, scale))), np.ones(10))

    grid = np.linspace(-5, 5, 20_001) * scale
    joint = 10 * log_expit(grid) + stats.norm.logpdf(grid, 0, scale)
    assert_law(fit(model, seed=seed).sample(3000, seed=0)["b"], grid, joint)


@pytest.mark.parametrize(
    "count, form", [(2, "vector"), (4, "vector"), (3, "weights"), (3, "loop"), (3, "unequal")]
)
def test_the_evidence_of_a_mixture_counts_every_labelling(count, form):
    """The clusters are so far apart that only the labellings of the true partition have mass."""
    rng, centres = np.random.default_rng(0), np.arange(count) * 3.0 * (form == "unequal")
    clusters = [rng.normal(14 * k - 20, 1, 15 + 5 * k) for k in range(count)]
    y, sizes = torch.tensor(np.concatenate(clusters)), np.array([len(x) for x in clusters])

    def model():
        weights = torch.ones(count)
        if form == "weights":
            weights = pyro.sample("weights", dist.Dirichlet(weights))
        if form == "loop":
            means = [pyro.sample(f"mean_{k}", dist.Normal(0.0, 20.0)) for k in range(count)]
            means = torch.stack(means)
        else:
            means = pyro.sample("means", dist.Normal(torch.tensor(centres), 20.0).to_event(1))
        observe(dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(means, 1.0)), y)

    def marginal(x, centre):
        return stats.multivariate_normal.logpdf(x - centre, cov=np.eye(len(x)) + 400)

    right = logsumexp([sum(map(marginal, clusters, p)) for p in itertools.permutations(centres)])
    if form == "weights":
        right += gammaln(count) + gammaln(sizes + 1).sum() - gammaln(len(y) + count)
    else:
        right -= len(y) * math.log(count)
    assert fit(model).log_evidence == pytest.approx(right, abs=0.15)


def test_a_labelling_that_the_climbs_miss_follows_from_the_others(monkeypatch):
    rivals = LocalSearch.rivals
    monkeypatch.setattr(LocalSearch, "rivals", lambda *args: itertools.islice(rivals(*args), 3))
    test_the_evidence_of_a_mixture_counts_every_labelling(3, "unequal")


@pytest.mark.parametrize("gap", [0.0, 1.0, 1.5, 3.0])
def test_the_evidence_of_overlapping_components_is_right_or_withheld(gap):
    y = np.random.default_rng(0).normal(np.repeat([0, gap], 20))

    def model():
        means = pyro.sample("means", dist.Normal(torch.zeros(2), 5.0).to_event(1))
        observe(dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), dist.Normal(means, 1.0)), y)

    grid = np.linspace(-20, 20, 600)
    each, prior = stats.norm.pdf(y[:, None], grid), stats.norm.logpdf(grid, 0, 5)
    joint = np.log((each[:, :, None] + each[:, None]) / 2).sum(0) + prior + prior[:, None]
    right = logsumexp(joint) + 2 * math.log(grid[1] - grid[0])
    found = fit(model).log_evidence
    assert found is None and gap < 3 or found == pytest.approx(right, abs=0.2)
