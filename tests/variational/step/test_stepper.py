"""Each rule that keeps one step safe, on a case that goes wrong without it."""

from types import SimpleNamespace

import numpy as np
import pytest

from pyro_sparseguide.variational.step.stepper import Plan, Stop, line_search
from tests.variational.toys import Normal, gaussian, stepper_on


def test_a_point_with_no_gradient_is_left_for_the_best_one():
    stepper = stepper_on(Normal(slope=lambda x: np.where(x > 20, np.nan, 0)), gaussian(0.0, 1.0))
    stepper.step(Plan(0.5))
    stepper.move_to(gaussian(30.0, 1.0))
    with np.errstate(invalid="ignore"):
        assert stepper.step(Plan(0.5)).q.loc == pytest.approx(3, abs=0.1)


def test_draws_that_are_not_finite_are_narrowed():
    stepper = stepper_on(Normal(lambda x: np.where(abs(x) > 1, np.nan, 0)), gaussian(0.0, 10.0))
    assert 0.1 < stepper.step(Plan(0.5)).q.sd < 0.5


def test_a_proposal_whose_elbo_falls_is_refused_and_the_next_is_shorter(monkeypatch):
    stepper, rates = stepper_on(Normal(), gaussian(0.0, 1.0)), []
    first = stepper.step(Plan(1.0))

    def too_wide(q, noise, rate):
        rates.append(rate)
        return gaussian(0.0, 30.0)

    monkeypatch.setattr(stepper.curvature, "step", too_wide)
    elbos = [stepper.step(Plan(1.0)).elbo for _ in range(3)]
    assert elbos == pytest.approx([first.elbo] * 3, abs=0.1) and rates == [1, 0.5, 0.25]


def test_the_mean_slows_down_with_the_precision():
    stepper = stepper_on(Normal(), gaussian(0.8, 1.0))
    stepper.step(Plan(0.05))
    assert stepper.q.loc == pytest.approx(0.8 * (1 - 3 * 0.05), abs=0.01)


def test_steps_that_are_always_refused_end_the_fit():
    stepper = stepper_on(Normal(slope=lambda x: 0 * x + 5), gaussian(0.0, 1.0))
    with pytest.raises(Stop, match="keep being refused, most of all for site 'x'"):
        for _ in range(60):
            stepper.step(Plan(0.5))


def test_a_logarithm_moves_by_a_bounded_step():
    stepper = stepper_on(Normal(), gaussian(50.0, 1.0), logarithms=[0])
    stepper.step(Plan(1.0))
    assert stepper.q.loc == pytest.approx(47)


def test_a_refusal_cuts_the_stretch(monkeypatch):
    stepper = stepper_on(Normal(), gaussian(0.0, 1.0))
    stepper.step(Plan(1.0))
    stepper.stretch.shrink(40)
    monkeypatch.setattr(stepper.curvature, "step", lambda *_: gaussian(0.0, 30.0))
    stepper.step(Plan(1.0))
    assert stepper.stretch.largest == pytest.approx(10)


def test_a_newton_step_that_overshoots_is_cut_back_in_few_evaluations():
    """The Gaussian is far too wide for this density, whose mode is at zero."""
    values, draws = [], SimpleNamespace()
    draws.value = lambda shift: values.append(-((1 + shift[0]) ** 2)) or values[-1]
    length = line_search(draws, -1.0, np.array([-1e6]), 2e6, 1.0)
    assert 0 < length < 2e-6 and len(values) < 12  # halving would take twenty


def test_a_step_that_would_overshoot_still_rises(monkeypatch):
    steep = Normal(lambda x: -(x**4), lambda x: -4 * x**3)
    stepper = stepper_on(steep, gaussian(3.0, 0.5))
    monkeypatch.setattr(stepper.curvature, "step", lambda q, *_: q)
    stepper.step(Plan(1.0))
    assert abs(stepper.q.loc) < 3


@pytest.mark.parametrize("sd, rate", [(0.5, 1.0), (1.0, 0.1)])
def test_a_precision_that_jumps_or_is_held_back_cuts_the_stretch(sd, rate, monkeypatch):
    stepper = stepper_on(Normal(), gaussian(0.0, 1.0))
    stepper.stretch.shrink(40)
    stepper.curvature.rate = rate
    monkeypatch.setattr(stepper.curvature, "step", lambda *_: gaussian(0.0, sd))
    stepper.step(Plan(1.0))
    assert stepper.stretch.largest == pytest.approx(10)


def test_a_gaussian_whose_tail_meets_a_wall_is_narrowed_and_moved_off_it(monkeypatch):
    """The density falls steeply past 2, which one pair of draws in twenty reaches."""
    wall = Normal(lambda x: -500 * (x - 2).clip(0) ** 2, lambda x: -1000 * (x - 2).clip(0))
    stepper = stepper_on(wall, gaussian(0.0, 1.0))
    monkeypatch.setattr(stepper.curvature, "step", lambda q, *_: q)
    noise = np.append(np.linspace(0.1, 1.5, 19), 2.5)[:, None]
    q = stepper.step(Plan(1.0, (noise, noise))).q
    assert q.sd < 0.9 and q.loc < -0.1 and stepper.walls == 1
