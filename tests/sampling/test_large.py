"""Large and crossed models, against quadrature, a Kalman filter and Gibbs sampling."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import scipy.sparse as sp

from benchmarks import large_models
from benchmarks.large_accuracy import errors
from benchmarks.models import simulated
from pyro_sparseguide import AutoSparseGaussian, fit, load
from pyro_sparseguide.errors import AccuracyWarning
from pyro_sparseguide.linalg.ordering import fill_reducing_order
from pyro_sparseguide.linalg.symbolic import exact_pattern
from pyro_sparseguide.sampling.moments.of_locals import RunningMoments
from pyro_sparseguide.structure.cost import truncation_pays


def assert_right(result, known):
    shift, narrowest, widest, ends = errors(result, known)
    assert shift <= 0.3 and narrowest >= 0.85 and widest <= 1.18 and not ends > 0.25


def test_chains_make_up_for_a_factor_truncated_by_cost():
    known = large_models.crossed(800, sweeps=1500)
    result = fit(known.model, known.args, seed=0)
    assert result.guide.structure.truncated and result.guide.structure.nnz < 8000
    assert_right(result, known)


def test_a_gaussian_that_is_wanted_for_itself_keeps_its_fill():
    model, args, _ = simulated.crossed(400)
    for options in {"correct": False}, {"guide": AutoSparseGaussian(model)}:
        assert not fit(model, args, **options).guide.structure.truncated


def test_a_mesh_keeps_its_fill_and_a_random_graph_does_not():
    path = sp.diags([1.0, 1.0], [-1, 1], shape=(16, 16))
    mesh = sp.kronsum(sp.kronsum(path, path), path)
    ends = np.random.default_rng(0).integers(4096, size=(2, 12_000))
    links, none = sp.coo_array((np.ones(12_000), ends), mesh.shape), np.zeros(4096, bool)
    for graph, pays in (mesh, False), (links + links.T, True):
        graph = sp.csr_array(graph != 0)
        exact = exact_pattern(graph, fill_reducing_order(graph, none, 10**8))
        assert truncation_pays(graph, none, exact, work=20.0 * len(none)) == pays


def test_locals_that_have_no_draws_keep_their_skew(monkeypatch, tmp_path):
    monkeypatch.setattr("pyro_sparseguide.sampling.driver.history._MOST_NUMBERS", 1e6)
    known = large_models.binary_panel(1500)
    result = fit(known.model, known.args, seed=0)
    assert result._record.correction.draws.remainder
    assert_right(result, known)
    result.save(tmp_path / "result.pt")
    table = load(tmp_path / "result.pt", known.model).summary("b")
    assert table.equals(result.summary("b"))
    true = [1, -2, 1] @ known.locals["b"]  # the upper half of an interval less the lower
    drawn = np.quantile(result.sample(4000)["b"], large_models.LEVELS, axis=0)
    for found in table[["5%", "50%", "95%"]].to_numpy().T, drawn:
        missed = [1, -2, 1] @ found - true
        assert missed @ missed < true @ true / 2  # symmetric intervals would miss it all


@pytest.mark.parametrize("kind", ["binary_panel", "small_noise"])
def test_the_largest_models_learn_only_their_globals(kind, monkeypatch, seed):
    monkeypatch.setattr("pyro_sparseguide.sampling.driver.history._MOST_NUMBERS", 1e6)
    monkeypatch.setattr("pyro_sparseguide.sampling.hmc.mass._MOST_LEARNED", 1000)
    known = large_models.KINDS[kind](2500)
    assert_right(fit(known.model, known.args, seed=seed), known)


@pytest.mark.parametrize("row, error", [(0, 0.5), (1, 0.4), (1, -0.3)])
def test_locals_that_their_moments_do_not_describe_are_doubted(row, error, monkeypatch, tmp_path):
    """A shift or a stretch is misjudged, as that of very heavy tails is in a far longer run."""
    monkeypatch.setattr("pyro_sparseguide.sampling.driver.history._MOST_NUMBERS", 1e5)
    estimate = RunningMoments._estimate

    def misjudged(self):
        found, noise = estimate(self)
        found[row, -100:] += error
        return found, noise

    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 0.1))
        for name in "first", "second":
            pyro.sample(name, dist.StudentT(10.0, mean.expand(100)).to_event(1))

    monkeypatch.setattr(RunningMoments, "_estimate", misjudged)
    with pytest.warns(AccuracyWarning, match="draws of site 'second', and three moments"):
        result = fit(model)
    result.save(tmp_path / "result.pt")
    assert "three moments" in str(load(tmp_path / "result.pt", model))


def test_chains_take_over_from_dear_hessians_without_averaging(monkeypatch, seed):
    monkeypatch.setattr("pyro_sparseguide.variational.schedule.limits._HANDOVER_WORK", 1e7)
    known = large_models.binary_panel(1000, effects=25)
    result = fit(known.model, known.args, seed=seed)
    for options in {"correct": False}, {"guide": AutoSparseGaussian(known.model)}:
        assert result.steps < fit(known.model, known.args, seed=seed, **options).steps
    assert result.converged
    assert_right(result, known)


@pytest.mark.slow
@pytest.mark.parametrize("size", [3000, 10_000])
@pytest.mark.parametrize("kind", large_models.KINDS)
def test_right_at_every_size(kind, size):
    known = large_models.KINDS[kind](size)
    for seed in range(5):
        assert_right(fit(known.model, known.args, seed=seed), known)
