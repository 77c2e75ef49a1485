"""A factor that all ranks share counts once, and one that holds a rank's data counts for each."""

import multiprocessing
import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_sparseguide import fit
from tests.distributed.loopback import join


def model(rank):
    a, b, c, d = (pyro.sample(name, dist.Normal(0.0, 1.0)) for name in "abcd")
    pyro.factor("penalty", -(a**2) / 2)
    pyro.factor("own data", -((b - rank) ** 2) / 2)
    pyro.sample("repeated", dist.Normal(c, 1.0), obs=torch.tensor(0.0))
    with pyro.plate("groups", 1):
        pyro.factor("own group", -((d - pyro.sample("u", dist.Normal(0.0, 1.0))) ** 2) / 2)


def work(rank, store, answers):
    join(rank, store)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = fit(model, (rank,), shared=list("abcd"), seed=0).summary(list("abcd"))
    answers.put((list(table["sd"] ** -2), " ".join(str(w.message) for w in caught)))


def test_which_factors_count_once(tmp_path):
    context = multiprocessing.get_context("spawn")
    answers = context.Queue()
    ranks = [context.Process(target=work, args=(r, tmp_path / "store", answers)) for r in range(2)]
    for rank in ranks:
        rank.start()
    try:
        found = [answers.get(timeout=240) for _ in ranks]
    finally:
        for rank in ranks:
            rank.kill()
    for precisions, said in found:
        assert precisions == pytest.approx([2, 3, 3, 2])
        assert "same data at site 'repeated'," in said
