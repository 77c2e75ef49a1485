"""Hierarchies whose posteriors follow from quadrature, and how near to them draws must come.

From ``n`` effective draws of a Gaussian, the standard error of the mean is ``1 / sqrt(n)`` SDs, and
that of the median ``1.25 / sqrt(n)``. Relative to itself, that of the SD is ``0.71 / sqrt(n)``, and
that of a 90% interval's width ``0.88 / sqrt(n)``. ``fit`` aims at 0.05 for the log evidence.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import stats
from scipy.special import expit, logsumexp

LEVELS = [0.05, 0.5, 0.95]
#: The effective draws that `fit` seeks where they are cheap, and where they are dear.
CHEAP, DEAR = 1000, 400
#: Standard errors. Of the thousands of comparisons in a run, one in 150,000 fails by chance.
MARGIN = 4.5
Y, NOISE = np.array([9.0, -4, 2, 14, -1, 5]), np.array([6.0, 5, 8, 7, 4, 9])


class Exact(NamedTuple):
    quantiles: dict
    log_evidence: float
    mean: np.ndarray
    scale: np.ndarray
    weights: np.ndarray


def globals_():
    return pyro.sample("mean", dist.Normal(0.0, 5.0)), pyro.sample("scale", dist.HalfNormal(5.0))


def few_groups(y=None):
    """A funnel: the data say little of each of six groups."""
    prior = dist.Normal(*globals_())
    with pyro.plate("groups", len(Y)):
        b = pyro.sample("b", prior)
        y = torch.tensor(Y) if y is None else y
        pyro.sample("y", dist.Normal(b, torch.tensor(NOISE)), obs=y)


def binary(y):
    """Five trials in each group, where a Gaussian is both too narrow and misplaced."""
    prior = dist.Normal(*globals_())
    with pyro.plate("groups", len(y)):
        pyro.sample("y", dist.Binomial(5, logits=pyro.sample("b", prior)), obs=y)


def binary_data(groups, scale=2.5):
    logits = -1 + scale * np.random.default_rng(0).standard_normal(groups)
    return (torch.tensor(np.random.default_rng(1).binomial(5, expit(logits))).double(),)


@cache
def exact_few_groups():
    def likelihood(mean, scale):
        return stats.norm.logpdf(Y, mean[..., None], np.hypot(scale[..., None], NOISE)).sum(-1)

    return on_a_grid(likelihood, (-20, 25), (0, 30), 900)


def exact_binary(y):
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    counts, reach = np.bincount(y.long(), minlength=6), 35 / len(y) ** 0.5

    def likelihood(mean, scale):
        p = expit(mean[..., None] + scale[..., None] * nodes)
        chances = [stats.binom.pmf(k, 5, p) @ weights / weights.sum() for k in range(6)]
        return np.tensordot(counts, np.log(chances), 1)

    return on_a_grid(likelihood, (-1 - reach, -1 + reach), (max(2.5 - reach, 0), 2.5 + reach), 120)


def on_a_grid(likelihood, means, scales, count):
    edges = [np.linspace(*ends, count + 1) for ends in (means, scales)]
    mean, scale = np.meshgrid(*[(e[1:] + e[:-1]) / 2 for e in edges], indexing="ij")
    logs = (
        likelihood(mean, scale) + stats.norm.logpdf(mean, 0, 5) + stats.halfnorm.logpdf(scale, 0, 5)
    )
    weights = np.exp(logs - logsumexp(logs))
    quantiles = {
        name: np.interp(LEVELS, np.append(0, np.cumsum(weights.sum(1 - k))), edges[k])
        for k, name in enumerate(("mean", "scale"))
    }
    cell = np.diff(edges[0])[0] * np.diff(edges[1])[0]
    return Exact(quantiles, logsumexp(logs) + np.log(cell), mean, scale, weights)


def errors(found, true):
    """The shift and the width of 5, 50 and 95% quantiles."""
    low, median, high = np.ravel(found)
    return abs(median - true[1]) / (true[2] - true[0]) * 3.29, (high - low) / (true[2] - true[0])


def assert_quantiles(found, true, ess=CHEAP):
    (shift, width), error = errors(found, true), MARGIN / ess**0.5
    assert shift < 1.25 * error and abs(np.log(width)) < 0.88 * error, (shift, width)


def assert_right(posterior, exact, ess=CHEAP):
    for name, true in exact.quantiles.items():
        assert_quantiles(posterior.summary(name)[["5%", "50%", "95%"]], true, ess)
