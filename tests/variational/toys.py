"""A density and a stepper small enough to be driven by hand."""

import numpy as np

from pyro_sparseguide.linalg.gaussian import Gaussian
from pyro_sparseguide.linalg.pattern import Pattern
from pyro_sparseguide.variational.objective import Objective
from pyro_sparseguide.variational.step.curvature import FirstOrder
from pyro_sparseguide.variational.step.stepper import Stepper


class Normal:
    """A standard normal in one coordinate, with faults put in by the test."""

    dim, work = 1, 1000

    def __init__(self, value=lambda x: 0 * x, slope=lambda x: 0 * x):
        self.faults = value, slope

    def value(self, points):
        return (self.faults[0](points) - points**2 / 2)[:, 0]

    def gradient(self, points):
        return self.faults[1](points) - points

    def value_and_gradient(self, points):
        return self.value(points), self.gradient(points)


def gaussian(loc, sd):
    return Gaussian.diagonal(np.array([loc]), Pattern.identity(1), sd)


def stepper_on(density, start, is_global=True, logarithms=()):
    objective = Objective(
        density, [("x", 1)], 1, np.array([is_global]), np.array(logarithms, int), 0
    )
    return Stepper(objective, start, FirstOrder(objective, start.pattern))
