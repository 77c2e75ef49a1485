"""Earlier releases fitted a ``cumsum`` densely, in the model's own coordinates.

The files in ``dense_sums`` hold one such fit of ``walk``.
"""

import pickle
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_sparseguide import AutoSparseGaussian, NaturalSVI, fit, load
from tests.models import assert_posterior

FOLDER, N = Path(__file__).parent / "dense_sums", 40
Y = torch.arange(N, dtype=torch.float64).sqrt()


def walk(y):
    z = pyro.sample("z", dist.Normal(0.0, 1.0).expand([N]).to_event(1))
    pyro.sample("y", dist.Normal(z.cumsum(0), 1.0).to_event(1), obs=y)


def exact():
    design = torch.ones(N, N).tril()
    covariance = (torch.eye(N) + design.T @ design).inverse()
    return dist.MultivariateNormal(covariance @ design.T @ Y, covariance)


def from_store(called_first):
    guide = AutoSparseGaussian(walk)
    if called_first:
        guide(Y)
    pyro.get_param_store().set_state(torch.load(FOLDER / "param_store.pt", weights_only=False))
    guide(Y)
    return guide


def from_state_dict():
    (guide := AutoSparseGaussian(walk))(Y)
    assert guide.structure.nnz == 2 * N - 1
    guide.load_state_dict(torch.load(FOLDER / "state_dict.pt"))
    return guide


WAYS = {
    "file": lambda: load(FOLDER / "result.fit", walk, (Y,)).guide,
    "pickle": lambda: pickle.loads((FOLDER / "guide.pickle").read_bytes()),
    "state_dict": from_state_dict,
    "store": lambda: from_store(False),
    "store, after a call": lambda: from_store(True),
}


@pytest.mark.parametrize("way", WAYS)
def test_the_guide_keeps_its_meaning_and_trains_on(way):
    guide = WAYS[way]()
    assert_posterior(guide, exact())
    svi = NaturalSVI(walk, guide)
    for _ in range(10):
        svi.step(Y)
    assert_posterior(guide, exact())
    assert_posterior(fit(walk, (Y,), guide=guide).guide, exact())
