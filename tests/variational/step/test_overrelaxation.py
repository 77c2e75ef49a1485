"""The stretch of the globals' steps, on gradients that are made up."""

import numpy as np
import pytest

from pyro_sparseguide.variational.step.overrelaxation import Overrelaxation


def stretch_after(*gradients, start=1):
    stretch = Overrelaxation(np.arange(1), np.ones(1, bool))
    stretch.shrink(start)
    for gradient in gradients:
        stretch.learn(np.array([gradient]))
    return stretch


def test_it_learns_the_share_that_a_plain_step_covers():
    stretch, gradient = stretch_after(), 1.0
    for _ in range(8):
        stretch.learn(np.array([gradient]))
        gradient *= 1 - 0.02 * stretch.largest
    assert stretch.largest == pytest.approx(50)


def test_one_step_changes_it_by_a_bounded_factor():
    assert stretch_after(1.0, 0.9999).largest == pytest.approx(2)
    assert stretch_after(1.0, -1000.0, start=80).largest == pytest.approx(10)


def test_it_is_growing_only_while_steps_cover_little():
    assert stretch_after(1.0, 0.9).growing and not stretch_after(1.0, 0.2).growing


def test_it_stays_finite_along_a_flat_direction():
    assert stretch_after(*[1.0] * 2000).largest == pytest.approx(1e4)
