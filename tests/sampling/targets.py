"""Targets on which the sampler's parts can be driven by hand."""

import warnings

import numpy as np
import pyro
import pyro.distributions as dist

from pyro_sparseguide import fit
from pyro_sparseguide.errors import SparseGuideWarning
from pyro_sparseguide.linalg.gaussian import Gaussian
from pyro_sparseguide.results.targets import open_target


def fitted_target(model, args=(), seed=0, **options):
    with warnings.catch_warnings(action="ignore", category=SparseGuideWarning):
        result = fit(model, args, seed=seed, correct=False, **options)
    return open_target(result._record, seed, with_graph=True)


def target_of(log_density, seed, size=1):
    """Independent coordinates, whose Gaussian is standard normal whatever their density."""

    def model():
        with pyro.plate("elements", size):
            x = pyro.sample("x", dist.Normal(0.0, 1.0).mask(False))
            pyro.factor("density", log_density(x))

    target = fitted_target(model, seed=seed, max_steps=1)
    target.gaussian = Gaussian.diagonal(np.zeros(size), target.gaussian.pattern, 1.0)
    return target
