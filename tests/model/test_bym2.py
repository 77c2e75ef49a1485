"""The manual's sparse BYM2 is the usual one, with its sum-to-zero constraint and flat intercept."""

import re
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import scipy.stats
import torch

from tests.model.test_density import traced

PAGE = Path(__file__).parents[2] / "docs" / "sparse-models.md"


def test_the_recipe_against_the_dense_definition():
    names = {"pyro": pyro, "dist": dist, "torch": torch}
    exec(re.search(r"^def bym2.*?\n\n\n", PAGE.read_text(), re.M | re.S)[0], names)
    left, right, y = torch.tensor([0, 1, 2, 3, 0]), torch.tensor([1, 2, 3, 4, 2]), torch.arange(5.0)
    edges = np.eye(5)[left] - np.eye(5)[right]
    covariance = np.linalg.pinv(edges.T @ edges)  # of an ICAR that sums to zero
    scaling = np.exp(np.log(covariance.diagonal()).mean())

    def usual(point):
        sigma, rho, field, noise = (
            np.exp(point[0]),
            1 / (1 + np.exp(-point[1])),
            *point[2:].reshape(2, 5),
        )
        law = scipy.stats.multivariate_normal(
            cov=sigma**2 * rho / scaling * covariance, allow_singular=True
        )
        rate = np.exp(field + sigma * np.sqrt(1 - rho) * noise)
        total = law.logpdf(field - field.mean()) + scipy.stats.norm.logpdf([sigma, *noise]).sum()
        return (
            total
            + scipy.stats.poisson.logpmf(y, rate).sum()
            + np.log(sigma * (rho * (1 - rho)) ** 2)
        )

    points = np.random.default_rng(0).normal(size=(4, 12))
    values = traced(names["bym2"], left, right, scaling, 0.0, y).density.value(points)
    assert np.diff(values) == pytest.approx(np.diff([usual(point) for point in points]))
