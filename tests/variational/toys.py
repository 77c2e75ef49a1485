"""A density and a stepper small enough to be driven by hand."""

from types import SimpleNamespace

import numpy as np

from pyro_sparseguide.linalg.gaussian import Gaussian
from pyro_sparseguide.linalg.pattern import Pattern
from pyro_sparseguide.structure.colouring import Colouring
from pyro_sparseguide.variational.objective import Objective
from pyro_sparseguide.variational.step.curvature import FirstOrder, SecondOrder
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


def objective_of(dim, work=1000, dense=False, seed=0, **methods):
    """One site, whose density has only these methods. ``dense`` marks its globals."""
    density = SimpleNamespace(dim=dim, work=work, **methods)
    return Objective(density, [("x", dim)], dim, np.full(dim, dense), np.empty(0, int), seed)


class Scripted(SecondOrder):
    """Hessians of one local and one global, which are whatever the test last set."""

    def __init__(self):
        pattern, self.target = Pattern.identity(2), None
        super().__init__(objective_of(2, dense=[False, True]), pattern, Colouring(pattern.graph()))
        self.q = Gaussian.diagonal(np.zeros(2), pattern, 1.0)

    def _precision(self, q, noise):
        return np.array(self.target, float)

    def towards(self, *target):
        """The two precisions after one whole step."""
        self.target = target
        self.q = self.step(self.q, None, 1.0)
        return self.q.values**2


def gaussian(loc, sd):
    return Gaussian.diagonal(np.array([loc]), Pattern.identity(1), sd)


def stepper_on(density, start, is_global=True, logarithms=()):
    objective = Objective(
        density, [("x", 1)], 1, np.array([is_global]), np.array(logarithms, int), 0
    )
    return Stepper(objective, start, FirstOrder(objective, start.pattern))
