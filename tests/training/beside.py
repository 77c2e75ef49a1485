"""`NaturalSVI` and Pyro's `SVI` on one model, and answers by quadrature."""

import pyro
import torch
from pyro import poutine
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal

from pyro_sparseguide import AutoSparseGaussian, NaturalSVI


def ours(model, rate=None):
    return NaturalSVI(model, AutoSparseGaussian(model), rate and pyro.optim.Adam({"lr": rate}))


def pyros(model, rate=0.05):
    return SVI(model, AutoNormal(model), pyro.optim.Adam({"lr": rate}), Trace_ELBO())


def run(svi, steps, *args):
    return [svi.step(*args) for _ in range(steps)]


def centre_and_sd(guide, name):
    low, middle, high = guide.quantiles([0.1587, 0.5, 0.8413])[name].tolist()
    return middle, (high - low) / 2


def by_quadrature(model, name, low, high, *args):
    """The mean and SD of a model's only latent, from Pyro's own log density."""
    grid = torch.linspace(low, high, 300)
    traces = (poutine.trace(poutine.condition(model, {name: x})).get_trace(*args) for x in grid)
    weights = torch.stack([trace.log_prob_sum().detach() for trace in traces]).softmax(0)
    mean = weights @ grid
    return mean.item(), (weights @ (grid - mean) ** 2).sqrt().item()
