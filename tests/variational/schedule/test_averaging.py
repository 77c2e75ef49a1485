"""The test of convergence, on iterates that are made up."""

import itertools

import numpy as np
import pytest

from pyro_sparseguide.linalg.gaussian import Gaussian
from pyro_sparseguide.linalg.pattern import Pattern
from pyro_sparseguide.variational.schedule.averaging import Averager
from pyro_sparseguide.variational.step.overrelaxation import Overrelaxation
from pyro_sparseguide.variational.step.stepper import Iterate
from tests.variational.toys import Normal, gaussian, objective_of, stepper_on


def steps_to_converge(gradients, drift=0.0, pairs=1, stretch=1, is_global=True):
    """At a tolerance of 0.1 SD, the first chance is after two windows of four."""
    stepper = stepper_on(Normal(), gaussian(0.0, 1.0), is_global)
    stepper.stretch.shrink(stretch)
    averager = Averager(stepper.objective, stepper.q, 4, stepper.stretch, 0.1)
    for step, gradient in zip(range(1, 400), itertools.cycle(gradients)):
        q = gaussian(drift * step, 1.0)
        if averager.add(q, Iterate(q, 0.0, np.array([gradient]), 0.0), pairs):
            return step
    return np.inf


def test_iterates_that_stand_still_have_converged_and_those_that_drift_never_do():
    assert steps_to_converge([0.0]) == 8
    assert steps_to_converge([0.0], drift=0.04) == np.inf


def test_locals_that_stand_still_under_a_gradient_have_not():
    assert steps_to_converge([1.0], is_global=False) == np.inf


def test_windows_that_agree_by_luck_wait_for_the_noise_to_fall():
    """Its standard error reaches the tolerance after about 20 steps."""
    assert 20 < steps_to_converge([0.5, -0.5]) < np.inf


def test_less_is_asked_of_a_global_whose_posterior_is_wider_than_the_gaussian():
    """The same noise from more draws means more noise in each."""
    assert steps_to_converge([0.5, -0.5], pairs=4) == 8


@pytest.mark.parametrize("stretch, steps", [(1, np.inf), (100, 8)])
def test_a_gap_along_a_flat_direction_counts_for_less(stretch, steps):
    assert steps_to_converge([0.0], drift=0.1, stretch=stretch) == steps


def test_long_windows_are_let_off_heavy_noise():
    """At the first tolerance its standard error would need 700 steps."""
    assert steps_to_converge([6.0, -6.0]) < 400


def converges(locals_, jitter, work=1000):
    """Whether two windows agree, whose locals all differ by ``jitter`` SDs."""
    objective, pattern = objective_of(locals_, work), Pattern.identity(locals_)
    first, second = (Gaussian.diagonal(np.full(locals_, x), pattern, 1.0) for x in (0.0, jitter))
    averager = Averager(objective, first, 4, Overrelaxation(pattern.order, objective.globals), 0.1)
    return [
        averager.add(q, Iterate(q, 0.0, 0 * q.loc, 0.0), 1) for q in [first] * 4 + [second] * 4
    ][-1]


def test_less_is_asked_of_a_model_whose_draws_are_dear():
    assert not converges(10, 0.1) and converges(10, 0.1, work=1e7)


def test_small_gaps_must_not_add_up_unless_the_locals_are_very_many():
    assert converges(100, 0.04) and not converges(2000, 0.04) and converges(50_000, 0.04)
