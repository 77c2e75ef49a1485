"""The manual's BYM2, in changed coordinates, against the dense definition of its field."""

import re
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import scipy.stats
import torch

from tests.graph.test_random_sums import trace

PAGE = Path(__file__).parents[3] / "docs" / "sparse-models.md"


def test_the_recipe_against_the_dense_definition():
    names = {"pyro": pyro, "dist": dist, "torch": torch}
    exec(re.search(r"^def bym2.*?\n\n\n", PAGE.read_text(), re.M | re.S)[0], names)
    n, y = 36, torch.arange(36.0) % 5
    cells = torch.randperm(n).view(6, 6)
    left = torch.cat([cells[:, :-1].flatten(), cells[:-1].flatten()])
    right = torch.cat([cells[:, 1:].flatten(), cells[1:].flatten()])
    edges = np.eye(n)[left] - np.eye(n)[right]
    covariance = np.linalg.pinv(edges.T @ edges, 1e-10)  # of an ICAR that sums to zero
    scaling = np.exp(np.log(covariance.diagonal()).mean())
    field = scipy.stats.multivariate_normal(cov=covariance + 0.001**2)

    def usual(point):
        intercept, sigma, rho = point[0], np.exp(point[1]), 1 / (1 + np.exp(-point[2]))
        phi, theta = point[3:].reshape(2, n)
        effect = sigma * (np.sqrt(1 - rho) * theta + np.sqrt(rho / scaling) * phi)
        return (
            field.logpdf(phi)
            + scipy.stats.norm.logpdf([intercept / 5, sigma, *theta]).sum()
            + scipy.stats.poisson.logpmf(y, np.exp(intercept + effect)).sum()
            + np.log(sigma * (rho * (1 - rho)) ** 2)
        )

    change, density, _ = trace(lambda: names["bym2"](left, right, scaling, 0.0, y)).changed
    points = 0.3 * np.random.default_rng(0).normal(size=(4, 3 + 2 * n))
    expected = [usual(point) for point in change.to_model(points)]
    assert np.diff(density.value(points)) == pytest.approx(np.diff(expected))
