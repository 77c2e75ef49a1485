"""Each rule of the loop and of its measurements, on chains and figures that are made up."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import constraints

from pyro_sparseguide.linalg.gaussian import Gaussian
from pyro_sparseguide.linalg.pattern import Pattern
from pyro_sparseguide.model.layout import Layout, Site
from pyro_sparseguide.sampling.diagnostics.evidence import estimate_evidence
from pyro_sparseguide.sampling.diagnostics.mixing import Mixing
from pyro_sparseguide.sampling.driver import correction, loop, measurement
from pyro_sparseguide.sampling.driver.goal import Bar, Goal
from pyro_sparseguide.sampling.driver.history import History
from pyro_sparseguide.sampling.driver.mixture import split_by_mode
from pyro_sparseguide.sampling.driver.verdict import Cause
from pyro_sparseguide.variational.multistart import Rival
from tests.sampling.targets import target_of

CHAINS = 8


def normal(x):
    return -(x**2) / 2


def quietly(*_):
    pass


def antithetic(chains):
    return 0.6 * chains.target.noise(chains.count).T - 0.8 * chains.state.points


@pytest.fixture
def script(monkeypatch):
    """Sets the chains' step and the gradients of a sweep, without and with a conditional Gaussian.

    By default the draws are antithetic, so that each is priced at exactly one sweep.
    """

    def apply(plain=(1.0, 2), conditional=(1.0, 2), score=0.9, draw=antithetic):
        class Scripted:
            def __init__(self, target, layers, draws, count):
                self.target, self.conditionals, self.count, self.sweeps = target, layers, count, 0
                self.step_size, gradients = conditional if layers else plain
                self.least_price, self.approaches = gradients * target.work, 0
                self.state = SimpleNamespace(points=np.array(draws[:count].T, order="C"))

            def approach(self):
                self.approaches += 1
                return self.approaches > 2

            def adapt(self):
                return True

            def sweep(self, warming=False):
                self.sweeps += not warming
                self.target.spent += self.count * self.least_price
                self.state.points = draw(self)
                return np.zeros(self.count, bool)

        def mismatch(target, count):
            return SimpleNamespace(scores=np.full(target.dim, score))

        monkeypatch.setattr(loop, "Chains", Scripted)
        monkeypatch.setattr(loop, "measure_mismatch", mismatch)
        monkeypatch.setattr(loop, "conditional_layers", lambda *_: ["a layer"])

    return apply


def run(target, ess=0, sweeps=32):
    found = loop.Loop(
        target, Goal(CHAINS, (Bar(ess),), Bar(0), 0, sweeps, 1e10, np.inf, False), quietly
    )
    found.run()
    return found


@pytest.mark.parametrize(
    "options, size, conditional",
    [
        pytest.param({}, 1, True, id="a funnel"),
        pytest.param({"score": 0.3}, 1, False, id="no funnel"),
        pytest.param({}, 3000, False, id="many independent locals"),
        pytest.param({"conditional": (0.1, 5)}, 1, False, id="misshapen"),
        pytest.param({"conditional": (0.3, 200)}, 1, False, id="loses a race"),
        pytest.param({"score": 0.3, "plain": (1.0, 200)}, 1, True, id="wins a race"),
        pytest.param(
            {"score": 0.3, "plain": (1.0, 200), "conditional": (1.0, 180)},
            1,
            False,
            id="a near tie",
        ),
    ],
)
def test_which_chains_are_kept(options, size, conditional, script, seed):
    script(**options)
    assert bool(run(target_of(normal, seed, size)).chains.conditionals) == conditional


def test_chains_approach_until_they_are_near(script, seed):
    script()
    assert run(target_of(normal, seed)).chains.approaches == 3


def test_draws_from_a_transient_that_outlasts_the_warm_up_are_dropped(script, seed):
    script(draw=lambda chains: chains.target.noise(CHAINS).T + 50 * (chains.sweeps < 6))
    history = run(target_of(normal, seed), ess=400).history
    assert (history.origin + history.offsets()).max() < 10


def test_chains_that_barely_move_leave_the_gaussian_as_the_answer(script, seed):
    script((1.0, 100), (1.0, 100), draw=lambda c: c.state.points + 1e-3 * antithetic(c))
    target = target_of(lambda x: -(x**4), seed)
    target.work = 1e6  # so dear that the chains are few
    found, doubts = correction.correct(target, quietly)
    assert found.draws is None and doubts[0].cause is Cause.SLOW


def test_a_gaussian_is_not_called_exact_from_its_own_draws_alone(seed):
    """Past 6 SDs, which they never reach, the density falls off slowly."""
    for log_density, exact in (normal, True), (lambda x: normal(x) - normal((x - 6).relu()), False):
        correction.correct(target := target_of(log_density, seed), quietly)
        assert (target.gradients == 0) == exact


@pytest.mark.parametrize("sd, stands", [(1.0, True), (1.4, False)])
def test_draws_that_are_like_the_gaussian_by_chance_do_not_let_it_stand(sd, stands, script, seed):
    """The draws are evenly spread over the Gaussian, and only its scores show the true width."""
    even = iter(stats.norm.ppf(np.random.default_rng(seed).permutation(4096) / 4096 + 1 / 8192))
    script(draw=lambda chains: np.fromiter(even, float, CHAINS)[None])
    found = run(target_of(lambda x: normal(x / sd) - 0.1 * x.cos(), seed), sweeps=500)
    assert correction._gaussian_stands(found, found.history.draws()) == stands


def test_a_hopeless_bridge_is_not_begun():
    ratios = list(np.random.default_rng(0).normal(0, 20, (8, CHAINS)))
    assert estimate_evidence(SimpleNamespace(target=None, log_ratios=ratios), np.inf) is None


@pytest.mark.parametrize("slope, dtype", [(1.0, np.float32), (1e6, np.float64)])
def test_draws_keep_double_precision_only_where_coordinates_cancel(slope, dtype, seed):
    target = target_of(normal, seed, 2)
    target.gaussian = Gaussian(np.zeros(2), Pattern.dense(2), np.array([1, slope, 1]))
    history, state = History(target, CHAINS, False), SimpleNamespace(points=np.ones((2, CHAINS)))
    history.add_sweep(SimpleNamespace(state=state, sweep=lambda: np.zeros(CHAINS, bool)))
    assert history.offsets().dtype == dtype


def mixing_of(ess, quantiles=(-1, 0, 1), errors=(0, 0)):
    ess = np.array([ess], float)
    return Mixing(ess, ess, np.ones(1), *(np.array(x, float)[:, None] for x in (quantiles, errors)))


@pytest.mark.parametrize(
    "found, is_local, enough",
    [
        (mixing_of(700), False, False),
        (mixing_of(700), True, True),
        (mixing_of(2000, errors=(1, 1)), False, False),
        (mixing_of(3001, errors=(1, 1)), False, True),
    ],
)
def test_less_is_asked_of_the_slowest_local_and_of_a_very_heavy_tail(found, is_local, enough):
    precision = measurement.Precision(
        np.zeros(1), np.array([is_local]), found, measurement._AMPLE_ESS
    )
    assert (precision.shortfall(Bar(1000, 0.03)) <= 1) == enough


@pytest.mark.parametrize("top, counts", [(1.0, False), (4.0, True)])
def test_the_far_end_of_a_scales_logarithm_counts_only_if_it_is_read_in_logarithms(top, counts):
    layout = Layout([Site("scale", (), 0, constraints.positive, (), 0)], torch.float64)
    found = measurement._as_reported(mixing_of(1000, (-4, 0, top), (1, 0)), np.zeros(1), layout)
    assert found.errors[0] == 1 if counts else found.errors[0] < 0.1


@pytest.mark.parametrize(
    "other, point",
    [
        pytest.param((10.0, 1.0), 2.0, id="the border lies in the valley"),
        pytest.param((0.0, 1.0), 0.04, id="a spike keeps its foot from its slab"),
    ],
)
def test_a_narrow_mode_claims_more_than_its_gaussian_would(other, point):
    narrow, wide = (
        Gaussian.diagonal(np.array([m]), Pattern.identity(1), s) for m, s in [(0.0, 0.01), other]
    )
    own, _ = split_by_mode(narrow, [Rival(wide, 0.0, np.arange(1))], np.array([[point]]))
    assert len(own) == 1
