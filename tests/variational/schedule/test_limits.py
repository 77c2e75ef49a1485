"""When a fit is given up, on histories that are made up."""

import numpy as np

from pyro_sparseguide.linalg.gaussian import Gaussian
from pyro_sparseguide.linalg.pattern import Pattern
from pyro_sparseguide.variational.schedule.limits import Budget, ImproperCheck, Limits
from tests.variational.toys import Normal, Scripted, gaussian, stepper_on


def steps_allowed(limits, elbo):
    stepper, budget, history = stepper_on(Normal(), gaussian(0.0, 1.0)), Budget(limits), []
    while budget.allows(stepper, history):
        history.append(elbo(len(history)))
    return len(history)


def test_a_rough_fit_gets_longer_while_it_climbs():
    level, climbing = (steps_allowed(Limits(rough=True), f) for f in (lambda k: 0, lambda k: 9 * k))
    assert 5 * level < climbing < 7 * level


def test_a_rough_fit_gets_twenty_steps_however_dear_they_are():
    stepper, budget = stepper_on(Normal(), gaussian(0.0, 1.0)), Budget(Limits(rough=True))
    stepper.pairs = 10**6
    assert budget.allows(stepper, [0.0] * 19) and not budget.allows(stepper, [0.0] * 20)


def test_a_trial_is_dropped_once_its_trend_cannot_reach_the_floor():
    limits = Limits(24, floor=10.0)
    assert steps_allowed(limits, lambda k: -(0.5**k)) == 4
    assert steps_allowed(limits, lambda k: 2 * k - 10) == 24


def test_a_fit_may_pass_through_a_singular_place_but_not_stay():
    check = ImproperCheck(Scripted().objective)
    q = Gaussian(np.zeros(2), Pattern.dense(2), np.array([1, 1, 1e-8]))
    assert ["improper" in check.trouble(q) for _ in range(5)] == [False] * 4 + [True]
