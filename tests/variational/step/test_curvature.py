"""Each rule by which the precision moves, on Hessians and gradients that are made up."""

import numpy as np
import pytest

from pyro_sparseguide.linalg.gaussian import Gaussian
from pyro_sparseguide.linalg.pattern import Pattern
from pyro_sparseguide.structure.colouring import Colouring
from pyro_sparseguide.variational.step.curvature import FirstOrder, SecondOrder
from pyro_sparseguide.variational.step.truncated import TruncatedSecondOrder
from tests.variational.toys import Normal, Scripted, gaussian, objective_of, stepper_on


def test_a_local_loses_at_most_half_of_its_precision_in_a_step():
    assert Scripted().towards(1e-9, 1)[0] == pytest.approx(0.5)


def test_a_global_goes_on_widening_where_the_density_is_flat():
    assert Scripted().towards(1, 0)[1] == pytest.approx(0.5)
    curvature = Scripted()
    for k in range(8):
        precision = curvature.towards(1 + k / 100, 0)[1]
    assert precision < 1e-6  # halving would take twenty steps


def test_a_global_goes_half_way_but_takes_a_great_narrowing_whole():
    assert Scripted().towards(1, 0.6)[1] == pytest.approx(0.8)
    assert Scripted().towards(1, 1000)[1] == pytest.approx(1000, abs=1)


def test_a_negative_curvature_counts_by_its_size():
    assert Scripted().towards(1, -1000)[1] == pytest.approx(1000, abs=1)


def test_a_hessian_that_is_not_finite_changes_nothing():
    np.testing.assert_array_equal(Scripted().towards(np.inf, 3), [1, 1])


def test_a_hessian_that_repeats_is_taken_whole():
    curvature = Scripted()
    curvature.towards(1e-9, 1e-6)
    np.testing.assert_allclose(curvature.towards(1e-9, 1e-6), [1e-9, 1e-6])
    assert curvature.exact


def test_a_repeated_hessian_that_is_definite_only_by_rounding_is_not():
    pattern, hessian = Pattern.dense(2), np.array([1, 1, 1 + 1e-15])
    curvature = SecondOrder(objective_of(2), pattern, Colouring(pattern.graph()))
    curvature._precision = lambda *_: hessian.copy()
    for _ in range(2):
        curvature.step(Gaussian.diagonal(np.zeros(2), pattern, 1.0), None, 1.0)
    assert not curvature.exact


def test_a_hessian_of_few_colours_gets_more_draws_however_dear():
    pattern = Pattern.identity(2)
    curvature = SecondOrder(objective_of(2, 10**9), pattern, Colouring(pattern.graph()))
    for _ in range(3):
        curvature.take_more_draws()
    assert curvature.pairs == 4


def test_a_truncated_hessian_that_is_indefinite_has_its_links_weakened():
    """The chain 0-1-2 is what is left of three coordinates that are all alike."""
    pattern = Pattern(np.array([0, 2, 4, 5]), np.array([0, 1, 1, 2, 2]), np.arange(3))
    colouring = Colouring(Pattern.dense(3).graph())
    curvature = TruncatedSecondOrder(objective_of(3), pattern, colouring)

    def hessian(q, noise, out, places):
        out += np.where(colouring.rows == colouring.columns, 1, 0.9)

    curvature._add_negative_hessian = hessian
    found = curvature._precision(Gaussian.diagonal(np.zeros(3), pattern, 1.0), None)
    np.testing.assert_allclose(found, [1, 0.45, 1, 0.45, 1])


@pytest.mark.parametrize("slope, ratio", [(-1e6, 2.5), (1e6, 0.4)])
def test_one_wild_gradient_moves_a_pivot_by_a_bounded_factor(slope, ratio):
    stepper = stepper_on(Normal(slope=lambda x: slope * x), q := gaussian(0.0, 1.0))
    moved = stepper.curvature.step(q, stepper.objective.noise(4), 0.5)
    assert moved.values**2 == pytest.approx(ratio)


def test_long_columns_move_by_a_short_distance_however_far_the_optimum():
    """With 8 draws for 64 entries, each column's step is mostly noise."""
    precision = 1e4 * (np.eye(64) + 1)
    objective, pattern = objective_of(64, gradient=lambda x: -x @ precision), Pattern.dense(64)
    q = Gaussian.diagonal(np.zeros(64), pattern, 1.0)
    moved = FirstOrder(objective, pattern).step(q, objective.noise(4), 0.5)
    assert 0 < np.linalg.norm(moved.values[1:64]) < 0.5 / 8 + 1e-9
