"""A dense block: its products in BLAS, and the basis that straightens its funnel."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.testing import assert_close

from pyro_sparseguide import fit
from pyro_sparseguide.graph.rules.foreign import Product
from pyro_sparseguide.graph.runtime.dense_products import dense_product
from pyro_sparseguide.sampling.reparam import choice
from pyro_sparseguide.sampling.reparam.spectral import Spectral
from tests.graph.test_random_sums import trace
from tests.models import dense_derivatives

MATRIX = torch.linspace(-1, 2, 99, dtype=torch.float64).view(9, 11).sin()
PRODUCTS = {
    "vector": lambda z: MATRIX @ z[:11],
    "from the right": lambda z: z[:9].exp() @ MATRIX,
    "columns": lambda z: MATRIX.tril() @ z.view(11, 2),
    "repeated elements": lambda z: MATRIX @ z[torch.arange(11) % 3],
    "two layers": lambda z: MATRIX.T @ (MATRIX @ z[:11]).tanh() * z[11:],
    "a loop": lambda z: torch.stack([MATRIX @ z[k : k + 11] for k in range(10)]),
}


@pytest.mark.parametrize("name", PRODUCTS)
def test_products_against_autograd(name, monkeypatch):
    monkeypatch.setattr("pyro_sparseguide.graph.rules.matrices._LEAST_FOR_BLAS", 9)

    def model():
        z = pyro.sample("z", dist.Normal(0.0, 1.0).expand([22]).to_event(1))
        pyro.factor("y", PRODUCTS[name](z).cos().sum())

    traced, points = trace(model), torch.randn(11, 22)
    assert any(isinstance(op.detail, Product) for op in traced.density.tapes[0].ops)
    gradient, hessian = dense_derivatives(model, (), {"z": points[-1]})
    assert_close(torch.from_numpy(traced.density.gradient(points.numpy())[-1]), gradient)
    products = traced.density.hessian_products(points[-2:].numpy(), np.eye(22))
    assert_close(torch.from_numpy(np.array([rows[-1] for _, rows in products])), hessian)
    assert not hessian[~torch.from_numpy(traced.interactions().graph.toarray())].any()


@pytest.mark.parametrize("columns", [3, 8, 16, 24])
@pytest.mark.parametrize("shape", [(1, 1), (8, 4), (7, 10), (13, 5)])
def test_the_kernels_against_numpy(shape, columns):
    rng = np.random.default_rng(0)
    matrix, x = rng.normal(size=shape), rng.normal(size=(shape[1], columns))
    for layout in (matrix, np.asfortranarray(matrix), matrix.repeat(2, 1)[:, ::2]):
        assert dense_product(layout, x) == pytest.approx(matrix @ x)


def test_the_layer_is_a_bijection_with_the_volume_and_gradient_that_it_states():
    rng = np.random.default_rng(0)
    root, change = rng.normal(size=(2, 4, 4))
    parts = rng.normal(size=6), rng.normal(size=(4, 2)), root @ root.T + np.eye(4)
    layer = Spectral(
        np.array([0, 2, 3, 5]), np.array([1, 4]), *parts, {1: change + change.T}, [1, 1]
    )

    def place(z):
        layer.place(x := z.copy())
        return x

    z, slope, steps = *rng.normal(size=(2, 6, 1)), 1e-6 * np.eye(6)
    jacobian = (place(z + steps) - place(z - steps)) / 2e-6
    place(z + steps)
    volumes = layer.log_volume()
    x, pulled = place(z), slope.copy()
    assert layer.log_volume() == pytest.approx(np.linalg.slogdet(jacobian)[1])
    layer.pull(pulled)
    expected = jacobian.T @ slope[:, 0] + (volumes - layer.log_volume()) / 1e-6
    assert pulled[:, 0] == pytest.approx(expected, rel=1e-5)
    layer.locate(x)
    assert x == pytest.approx(z)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("centred", [False, True])
def test_a_gaussian_process_against_quadrature(centred, seed, monkeypatch):
    torch.manual_seed(seed)
    n, built, build = 140, [], choice.spectral_layers
    monkeypatch.setattr(choice, "spectral_layers", lambda *a: built.extend(build(*a)) or built[-1:])
    distance = (torch.arange(n)[:, None] - torch.arange(n)).abs() / 8
    kernel = (1 + distance) * (-distance).exp() + 1e-4 * torch.eye(n)
    root = torch.linalg.cholesky(kernel)
    y = 1 + 0.7 * root @ torch.randn(n) + 0.3 * torch.randn(n)

    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 2.0))
        s = pyro.sample("s", dist.LogNormal(0.0, 1.0))
        z = pyro.sample("z", dist.Normal(0.0, s if centred else 1.0).expand([n]).to_event(1))
        f = root @ z if centred else s * (root @ z)
        pyro.sample("y", dist.Normal(mu + f, 0.3).to_event(1), obs=y)

    logs = torch.linspace(-2, 1.5, 120)
    covariances = (2 * logs).exp()[:, None, None] * kernel + 4 + 0.09 * torch.eye(n)
    terms = dist.MultivariateNormal(0 * y, covariances).log_prob(y)
    terms += dist.Normal(0.0, 1.0).log_prob(logs)
    mean, square = (terms.softmax(0) @ (k * logs).exp() for k in (1, 2))
    result = fit(model, seed=seed)
    row, sd = result.summary("s").iloc[0], float(square - mean**2) ** 0.5
    assert built and abs(row["mean"] - mean) < 0.15 * sd and abs(row["sd"] / sd - 1) < 0.15
    evidence = terms.logsumexp(0) + (logs[1] - logs[0]).log()
    assert result.log_evidence == pytest.approx(float(evidence), abs=0.2)
