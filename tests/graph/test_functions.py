"""The interpreter's elementary functions against SciPy's, over their whole range."""

import numpy as np
import pytest
import torch
from scipy import special

from pyro_sparseguide.graph.density import replay
from pyro_sparseguide.graph.record.lower import lower
from pyro_sparseguide.graph.record.recorder import record
from tests.graph.autograd import compiled, products

SIZES = np.concatenate(
    [10.0 ** np.linspace(-320, 308, 1500), np.linspace(1e-3, 750, 5000), [np.inf]]
)
EVERYWHERE = np.concatenate([SIZES, -SIZES, [0.0, np.nan]])
MODERATE = np.linspace(-1000, 1000, 7001) + 1e-3
GAMMA = np.concatenate([10.0 ** np.linspace(-100, 100, 999), np.arange(-30, 30, 0.25) + 0.1])


def at(function, x):
    return replay(lower(record(lambda x: [function(x)], [torch.ones(len(x))])), x)[0]


@pytest.mark.parametrize(
    "function, expected",
    [
        (torch.exp, np.exp),
        (torch.expm1, np.expm1),
        (torch.log, np.log),
        (torch.log1p, np.log1p),
        (torch.tanh, np.tanh),
        (torch.sigmoid, special.expit),
        (torch.nn.functional.softplus, lambda x: np.logaddexp(x, 0)),
    ],
)
def test_to_a_few_units_of_rounding(function, expected):
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(at(function, EVERYWHERE), expected(EVERYWHERE), 1e-15, 1e-307)


def test_sines():
    np.testing.assert_allclose(at(torch.sin, MODERATE), np.sin(MODERATE), 1e-15)
    np.testing.assert_allclose(at(torch.cos, MODERATE), np.cos(MODERATE), 1e-15)
    assert at(torch.cos, np.array([np.pi / 2])) == pytest.approx(np.cos(np.pi / 2), 1e-12, 0)


def test_the_gamma_function_and_its_derivatives():
    np.testing.assert_allclose(at(torch.lgamma, GAMMA), special.gammaln(GAMMA), 1e-14, 1e-14)
    assert (at(torch.lgamma, np.array([0.0, -3.0, np.inf])) == np.inf).all()
    density, points = compiled(lambda x: x.lgamma().sum(), np.ones(1)), GAMMA[:, None]
    np.testing.assert_allclose(density.gradient(points), special.digamma(points), 1e-13, 1e-14)
    second = products(density, points, np.ones((1, 1)))[0]
    np.testing.assert_allclose(second, special.polygamma(1, points), 1e-13)
