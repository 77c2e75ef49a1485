"""Each rule that plans the steps, on a case that goes wrong without it."""

import itertools
from types import SimpleNamespace

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

from benchmarks import models
from pyro_sparseguide import fit
from pyro_sparseguide.linalg.gaussian import Gaussian
from pyro_sparseguide.linalg.pattern import Pattern
from pyro_sparseguide.structure.colouring import Colouring
from pyro_sparseguide.variational.schedule import phases
from pyro_sparseguide.variational.step.curvature import FirstOrder, SecondOrder
from pyro_sparseguide.variational.step.stepper import Iterate, Plan, Stepper
from tests.sampling.exact import binary, binary_data
from tests.variational.solving import solve
from tests.variational.toys import Normal, gaussian, objective_of, stepper_on


@pytest.fixture(autouse=True)
def one_start(monkeypatch):
    monkeypatch.setattr(
        "pyro_sparseguide.fitting.search._reason_to_stay", lambda *_: "one start is under test"
    )


def test_many_locals_are_settled_with_more_draws_however_dear():
    """One pair biases a scale by about its SD at this size."""
    objective = objective_of(100_000, 10**7)
    start = Gaussian.diagonal(np.zeros(objective.dim), Pattern.identity(objective.dim), 1.0)
    stepper = Stepper(objective, start, FirstOrder(objective, start.pattern))
    assert stepper.pairs == 1
    next(phases.settle(stepper, phases.new_averager(stepper), False))
    assert stepper.pairs == 8


def test_dear_and_noisy_hessians_give_way_to_first_order_steps(monkeypatch):
    monkeypatch.setattr(
        SecondOrder, "matches_gradients", lambda *_: True
    )  # the other way to switch
    x = torch.randn(40, 60)
    y = 2 * x[:, :3].sum(1) + torch.randn(40)

    def horseshoe():
        scale = pyro.sample("scale", dist.HalfCauchy(0.1))
        own = pyro.sample("own", dist.HalfCauchy(torch.ones(60)).to_event(1))
        z = pyro.sample("z", dist.Normal(torch.zeros(60), 1.0).to_event(1))
        pyro.sample("y", dist.Normal(x @ (z * own * scale), 1.0).to_event(1), obs=y)

    with pytest.warns(match="still changing"):
        assert "first order" in solve(horseshoe, max_steps=200)[0].method


def test_a_drift_while_settling_calls_for_another_approach():
    group, x = torch.arange(300) % 10, 5000 + 2000 * torch.randn(300)
    y = 3e4 * (2 + 3e-4 * x + torch.linspace(-1, 1, 10)[group] + torch.randn(300))

    def model():
        a = pyro.sample("a", dist.Normal(0.0, 3e5))
        slope = pyro.sample("slope", dist.Normal(0.0, 300.0))
        sigma, tau = (pyro.sample(name, dist.HalfCauchy(3e4)) for name in ("sigma", "tau"))
        b = tau * pyro.sample("z", dist.Normal(torch.zeros(10), 1.0).to_event(1))
        pyro.sample("y", dist.Normal(a + slope * x + b[group], sigma).to_event(1), obs=y)

    assert not any(solve(model, seed=seed, max_steps=400)[0].trouble for seed in range(3))


def test_an_approach_goes_on_while_its_stretch_grows(float32):
    assert solve(*models.load("nile"), max_steps=150)[1] == pytest.approx(-642.35, abs=0.3)


def test_a_wide_start_is_narrowed():
    """Counts by calendar year: draws a tenth wide in the slope overflow."""
    year = 1950 + 60 * torch.rand(200)
    y = torch.poisson((5 + 0.03 * (year - 1980)).exp())

    def model():
        b = pyro.sample("b", dist.Normal(torch.zeros(2), 100.0).to_event(1))
        pyro.sample("y", dist.Poisson((b[0] + b[1] * year).exp()).to_event(1), obs=y)

    assert solve(model)[0].gaussian.loc[1] == pytest.approx(0.03, abs=0.002)


@pytest.mark.parametrize("seed", range(3))
def test_a_stale_approach_is_left_before_it_leads_away(seed):
    """A large model gets one pair of fixed draws, on which this one has no optimum."""
    assert fit(binary, binary_data(9000), seed=seed, correct=False, max_steps=100).converged


def test_noise_lowers_the_rate_after_the_first_windows_and_a_climb_restores_it():
    stepper = stepper_on(Normal(), gaussian(0.0, 1.0))
    settling = phases.settle(stepper, phases.new_averager(stepper), False)
    next(settling)

    def rates(steps, elbo, change):
        iterate = Iterate(stepper.q, elbo, np.ones(1), change)
        return [settling.send(iterate).rate for _ in range(steps)]

    noisy = rates(33, 0.0, 1.0)
    assert noisy[:20] == [0.5] * 20 and noisy[-1] == 0.05
    assert rates(17, 100.0, 0.0)[-1] == 0.1


@pytest.mark.parametrize("exact", [True, False])
def test_a_constant_hessian_whose_step_is_refused_is_not_trusted(exact):
    """It may be constant only as far as its own draws reach."""
    stepper = stepper_on(Normal(), gaussian(0.0, 1.0))
    curvature = SimpleNamespace(pairs=1, exact=exact, matches_gradients=lambda *_: True)
    approach, stepper.accepted = phases.approach(stepper, curvature), False
    next(approach)
    with pytest.raises(StopIteration) as end:
        while True:
            approach.send(Iterate(stepper.q, 0.0, np.zeros(1), 0.0))
    assert end.value.value is not exact


def approach_steps(iterates, count=1, sound=True):
    """How many of these ELBOs and gradients an approach takes before it ends."""
    stepper = stepper_on(Normal(), gaussian(0.0, 1.0))
    stepper.objective.count = count
    curvature = SimpleNamespace(pairs=1, exact=False, matches_gradients=lambda *_: sound)
    approach = phases.approach(stepper, curvature)
    next(approach)
    for step, (elbo, gradient) in enumerate(iterates, 1):
        try:
            approach.send(Iterate(stepper.q, elbo, np.array([gradient]), 0.0))
        except StopIteration:
            return step
    return np.inf


def test_one_small_step_does_not_end_an_approach():
    assert approach_steps(enumerate([1.0, 0.0, 1.0, 0.0, 0.0])) == 5


def test_only_a_tiny_model_may_crawl_below_its_best_and_none_may_slide():
    crawl, slide = ([(0.0, 1.0)] + [(fall, 1.0)] * 30 for fall in (-0.5, -2.0))
    assert approach_steps(crawl) == np.inf
    assert approach_steps(crawl, count=100) == approach_steps(slide) == 6


def test_a_wrong_hessian_is_noticed_before_the_approach_is_spent():
    assert approach_steps(enumerate([1.0] * 60), sound=False) == 16


def test_the_globals_wait_for_the_locals_and_then_start_gently():
    stepper = stepper_on(Normal(), gaussian(0.0, 1.0))
    stepper.objective.globals, stepper.expect = np.array([False, True]), lambda elbo: None
    beginning, pulls = phases.begin(stepper, None, False), [9.0, 9.0, 0.0, 0.0]
    plans = [next(beginning), *(beginning.send(Iterate(None, 0.0, None, 0.0, x)) for x in pulls)]
    assert [plan.global_rate for plan in plans] == [0, 0, 0, 0.25, 0.5]


def test_a_first_order_fit_may_refuse_its_very_first_step(monkeypatch):
    stepper = stepper_on(Normal(), gaussian(0.0, 1.0))
    list(phases.begin(stepper, None, True))
    monkeypatch.setattr(stepper.curvature, "step", lambda *_: gaussian(0.0, 30.0))
    assert stepper.step(Plan(1.0)).q.sd == pytest.approx(1)


def test_a_start_is_narrowed_until_the_density_is_nearly_flat_across_it():
    objective = stepper_on(Normal(), q := gaussian(0.0, 625.0)).objective
    assert phases.narrowed(objective, q, objective.noise(32), False).sd == pytest.approx(1)


def test_only_an_untrained_start_is_shaken_off_its_symmetry():
    for trained in False, True:
        list(phases.begin(stepper := stepper_on(Normal(), gaussian(0.0, 1.0)), None, trained))
        assert (stepper.q.loc == 0) == trained


def test_a_start_is_not_narrowed_for_the_models_own_noise():
    levels = itertools.count(0.0, 100.0)
    noisy = stepper_on(Normal(lambda x: next(levels)), q := gaussian(0.0, 1.0)).objective
    assert phases.narrowed(noisy, q, noisy.noise(4), False).sd > 0.1


def settling_of(stepper):
    """Sends so many like iterates, which never converge. Returns the last plan, or the ending."""
    settling = phases.settle(stepper, phases.new_averager(stepper), False)
    next(settling)

    def send(steps, elbo=0.0, change=0.0):
        try:
            for _ in range(steps):
                plan = settling.send(Iterate(stepper.q, elbo, np.ones(stepper.q.dim), change))
        except StopIteration as end:
            return end.value
        return plan

    return send


def test_settling_shortens_the_stretch_and_takes_more_draws_if_windows_disagree():
    stepper = stepper_on(Normal(), gaussian(0.0, 1.0))
    stepper.stretch.shrink(10)
    pairs, send = stepper.pairs, settling_of(stepper)
    assert stepper.stretch.largest == pytest.approx(6)
    send(20)
    assert stepper.pairs == 2 * pairs


@pytest.mark.parametrize("walls, change", [(4, 0.0), (0, 1.0)])
def test_hessians_that_miss_walls_or_force_a_low_rate_give_way(walls, change):
    stepper = stepper_on(Normal(), q := gaussian(0.0, 1.0))
    stepper.curvature = SecondOrder(stepper.objective, q.pattern, Colouring(q.pattern.graph()))
    send = settling_of(stepper)
    assert send(1).rate == 1
    stepper.walls += walls
    assert send(30, change=change) is phases.Ending.HESSIANS_WASTED


@pytest.mark.parametrize("elbo, rate", [(0.0, 0.5), (-100.0, 0.25)])
def test_long_columns_whose_iterates_lie_far_below_their_average_slow_down(elbo, rate):
    objective = objective_of(40, dense=True, value=lambda x: stats.norm.logpdf(x).sum(1))
    q = Gaussian.diagonal(np.zeros(40), Pattern.dense(40), 1.0)
    assert (
        settling_of(Stepper(objective, q, FirstOrder(objective, q.pattern)))(20, elbo).rate == rate
    )
