"""Two gloo processes on loopback."""

import multiprocessing
import os

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_sparseguide import fit
from pyro_sparseguide.variational.schedule.limits import ImproperCheck
from tests.distributed.loopback import join
from tests.models import glmm, glmm_data, mixed, mixed_data, mixed_posterior


def own_part(args, rank):
    x, group, num_groups, y = args
    rows = group % 2 == rank
    return x[rows], group[rows] // 2, (num_groups + 1 - rank) // 2, y[rows]


def lopsided(x, group, num_groups, y):
    """A kink calls for first-order steps, and only a rank with an odd count has long columns."""
    level = pyro.sample("level", dist.Normal(0.0, 1.0))
    with pyro.plate("groups", num_groups):
        b = pyro.sample("b", dist.Laplace(0.0, 0.1))
    mean = level + (b.cumsum(0) if num_groups % 2 else b)[group]
    pyro.sample("y", dist.Normal(mean, 3.0).to_event(1), obs=y)


def work(rank, store, jobs, answers):
    torch.set_default_dtype(torch.float64)
    join(rank, store)
    for name, (model, args, shared) in jobs.items():
        if name == "death" and rank == 1:
            ImproperCheck.trouble = lambda self, q: os._exit(1)
        try:
            correct = name != "counts"  # test_correction.py allows for the noise of chains
            result = fit(model, own_part(args, rank), shared=shared[rank], seed=0, correct=correct)
            answer = result.summary("all"), result.elbo, result.converged
        except Exception as error:
            answer = str(error)
        answers.put((name, rank, answer))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    torch.manual_seed(0)
    linear, counts = (
        tuple(a.double() if torch.is_tensor(a) and a.is_floating_point() else a for a in args)
        for args in (mixed_data(7, 35), glmm_data(60, 360))
    )
    both = ["scale", "beta"]
    jobs = {
        "linear": (mixed, linear, [["beta"]] * 2),
        "counts": (glmm, counts, [both, both[::-1]]),
        "lopsided": (lopsided, glmm_data(81, 324), [["level"]] * 2),
        "disagreement": (glmm, counts, [both, ["beta"]]),
        "typo": (glmm, counts, [both, ["beta", "sacle"]]),
        "death": (glmm, counts, [both] * 2),
    }
    context, store = multiprocessing.get_context("spawn"), tmp_path_factory.mktemp("gloo") / "store"
    answers = context.Queue()
    ranks = [context.Process(target=work, args=(r, store, jobs, answers)) for r in range(2)]
    for rank in ranks:
        rank.start()
    try:
        found = [answers.get(timeout=240) for _ in range(2 * len(jobs) - 1)]
    finally:
        for rank in ranks:
            rank.kill()
    return jobs, {(name, rank): answer for name, rank, answer in found}


def test_two_ranks_give_the_single_process_posterior(run):
    jobs, answers = run
    exact, evidence = mixed_posterior(*jobs["linear"][1])
    alone = fit(glmm, jobs["counts"][1], correct=False)
    for rank in range(2):
        table, elbo, converged = answers["linear", rank]
        own = [0, 1, *range(2 + rank, 9, 2)]
        np.testing.assert_allclose(table["mean"], exact.mean[own], atol=1e-7)
        np.testing.assert_allclose(table["sd"], exact.stddev[own], atol=1e-7)
        assert converged and elbo == pytest.approx(evidence)

        table, elbo, converged = answers["counts", rank]
        expected = alone.summary("all").iloc[[0, 1, 2, *range(3 + rank, 63, 2)]].to_numpy()
        assert converged and elbo == pytest.approx(alone.elbo, abs=0.2)
        assert (abs(table.to_numpy() - expected) < 0.1 * expected[:, 1:2]).all()

        assert "disagree about shared site 'scale'" in answers["disagreement", rank]
        assert "'sacle'" in answers["typo", rank]
    assert "lost contact" in answers["death", 0]


def test_ranks_with_unlike_patterns_take_the_same_first_order_steps(run):
    (first, *ending), (second, *other) = (run[1]["lopsided", rank] for rank in range(2))
    assert ending == other and ending[1]
    np.testing.assert_allclose(first.loc["level"], second.loc["level"], rtol=0.05)
