"""Models whose leave-out densities follow from quadrature or a Kalman filter."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import stats
from scipy.special import log_expit

from pyro_sparseguide.distributions import RandomWalk


class Case(NamedTuple):
    #: It takes a mask of the observations that it is to see.
    model: Callable
    groups: np.ndarray
    #: Gives ``log p(set | the other data)`` for each label, of sets that lie within groups.
    exact: Callable[[np.ndarray], np.ndarray]


def _log_mean(x):
    return x.max() + np.log(np.exp(x - x.max()).mean())


def _left_out(log_joint, change):
    """From the log posterior on a grid, and a set's log density given the rest at its nodes."""
    return _log_mean(log_joint) - _log_mean(log_joint - change)


def intercepts(family, count, size, seed, spread=1.0):
    """``size`` counts or binary outcomes for each of ``count`` groups."""
    rng, groups = np.random.default_rng(seed), np.arange(count).repeat(size)
    eta = ((1.5 if family == "counts" else -0.3) + spread * rng.standard_normal(count))[groups]
    y = (
        rng.poisson(np.exp(eta))
        if family == "counts"
        else rng.random(len(eta)) < np.exp(log_expit(eta))
    )
    data, index = torch.tensor(y, dtype=torch.get_default_dtype()), torch.tensor(groups)

    def model(seen=True):
        mean = pyro.sample("mean", dist.Normal(0.0, 3.0))
        scale = pyro.sample("scale", dist.LogNormal(0.0, 0.5))
        with pyro.plate("groups", count):
            b = pyro.sample("b", dist.Normal(mean, scale))[index]
        with pyro.plate("rows", len(y)):
            law = dist.Poisson(b.exp()) if family == "counts" else dist.Bernoulli(logits=b)
            pyro.sample("y", law.mask(seen), obs=data)

    def exact(labels):
        width, b = min(14 / count**0.5, 1.5), np.linspace(-20, 20, 2001)
        means = eta.mean() + spread * width * np.linspace(-1, 1, 31)
        logs = np.log(spread) + width * np.linspace(-1, 1, 31)
        means, logs = (x.ravel() for x in np.meshgrid(means, logs))
        prior = stats.norm.pdf(b[:, None], means, np.exp(logs)) * (b[1] - b[0])
        known = {}

        def marginal(values):
            if (key := tuple(sorted(values))) not in known:
                v = np.array(key, float)[:, None]
                own = (
                    stats.poisson.logpmf(v, np.exp(b))
                    if family == "counts"
                    else log_expit((2 * v - 1) * b)
                )
                known[key] = np.log(np.exp(own.sum(0)) @ prior + 1e-300)
            return known[key]

        table, names = y.reshape(count, size), np.reshape(labels, (count, size))
        joint = stats.norm.logpdf(means, 0, 3) + stats.norm.logpdf(logs, 0, 0.5)
        joint, found, scores = joint + sum(map(marginal, table)), {}, {}
        for values, own in zip(table, names):
            for label in set(own):
                key = tuple(sorted(values)), tuple(sorted(values[own != label]))
                if key not in scores:
                    scores[key] = _left_out(joint, marginal(key[0]) - marginal(key[1]))
                found[label] = scores[key]
        return np.array([found[label] for label in sorted(found)])

    return Case(model, groups, exact)


def local_level(steps, seed, block=10, centred=True):
    """Both scales are unknown. Sets are runs of consecutive steps."""
    rng = np.random.default_rng(seed)
    y = 0.5 * rng.standard_normal(steps).cumsum() + 0.7 * rng.standard_normal(steps)
    data = torch.tensor(y, dtype=torch.get_default_dtype())

    def model(seen=True):
        drift = pyro.sample("drift", dist.LogNormal(-0.7, 0.3))
        noise = pyro.sample("noise", dist.LogNormal(-0.3, 0.3))
        if centred:
            level = pyro.sample("level", RandomWalk(drift, steps))
        else:
            z = pyro.sample("z", dist.Normal(0.0, 1.0).expand([steps]).to_event(1))
            level = drift * z.cumsum(-1)
        pyro.sample("y", dist.Normal(level, noise).mask(seen).to_event(1), obs=data)

    def exact(labels):
        nodes = min(28 / steps**0.5, 1.1) * np.linspace(-1, 1, 23)
        a, b = (x.ravel() for x in np.meshgrid(np.log(0.5) + nodes, np.log(0.7) + nodes))
        drift, noise = np.exp(2 * a), np.exp(2 * b)
        heads = np.flatnonzero(np.diff(labels, prepend=-1))
        # A Kalman filter, keeping its prediction at the head of each run, and its log densities.
        mean, variance, before, runs = 0 * a, drift, [], []
        for run in np.split(y, heads[1:]):
            before.append((mean, variance))
            runs.append(0.0)
            for value in run:
                total, gap = variance + noise, value - mean
                runs[-1] = runs[-1] - (np.log(2 * np.pi * total) + gap**2 / total) / 2
                mean, variance = mean + variance / total * gap, variance * noise / total + drift
        joint = sum(runs) - ((a + 0.7) ** 2 + (b + 0.3) ** 2) / 0.18
        # Backwards, later data have the likelihood exp(pull x - precision x^2 / 2) in a level x.
        pull, precision, found = 0 * a, 0 * a, []

        def later(mean, variance):
            share = 1 + precision * variance
            square = (pull**2 * variance + 2 * pull * mean - precision * mean**2) / share
            return (square - np.log(share)) / 2

        for run in np.split(y, heads[1:])[::-1]:
            start = before.pop()
            change = (
                runs.pop() + later(mean, variance) - later(start[0], start[1] + len(run) * drift)
            )
            found.append(_left_out(joint, change))
            mean, variance = start
            for value in run[::-1]:
                share = 1 + precision * drift
                pull, precision = pull / share + value / noise, precision / share + 1 / noise
        return np.array(found[::-1])

    return Case(model, np.arange(steps) // block, exact)
