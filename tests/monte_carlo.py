"""Comparisons whose tolerance is a number of Monte Carlo standard errors."""

import scipy.stats
import torch

#: A right answer is further off once in 150,000 comparisons. A run makes some hundreds.
ERRORS = 4.5


def assert_within(found, exact, error, name=""):
    """:param error: the standard error of what was found."""
    found, exact = torch.as_tensor(found), torch.as_tensor(exact)
    assert ((found - exact).abs() <= ERRORS * error + 1e-12).all(), (name, found, exact, error)


def assert_mean(draws, exact, name=""):
    """Of independent draws, along the first dimension. Few of them get Student's allowance."""
    allowance = scipy.stats.t.isf(scipy.stats.norm.sf(ERRORS), len(draws) - 1) / ERRORS
    draws = draws.double()
    assert_within(draws.mean(0), exact, allowance * draws.std(0) / len(draws) ** 0.5, name)


def assert_moments(draws, mean, variance, name=""):
    assert_mean(draws, mean, name)
    assert_mean((draws - mean) ** 2, variance, name)
