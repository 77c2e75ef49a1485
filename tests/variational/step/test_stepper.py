"""Each rule that keeps one step safe, on a case that goes wrong without it."""

import numpy as np
import pytest

from pyro_sparseguide.variational.step.stepper import Plan, Stop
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
