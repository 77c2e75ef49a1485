"""The correction and the diagnosis over two gloo processes on loopback."""

import multiprocessing

import numpy as np
import pytest
import torch

from pyro_sparseguide import fit
from tests.distributed.loopback import join
from tests.sampling import exact
from tests.sampling.exact import binary, binary_data

SIZES = (40, 12_000)  # one for the chains, and one for the large-model limit


def work(rank, store, answers):
    torch.set_default_dtype(torch.float64)
    join(rank, store)
    for size in SIZES:
        own = np.split(binary_data(size)[0], [size // 3])[rank]
        result = fit(binary, (own,), shared=["mean", "scale"], seed=0)
        answers.put((size, rank, (result.summary("all"), result.log_evidence, result.diagnose())))


def test_two_ranks_give_the_corrected_posterior_of_one(tmp_path):
    context = multiprocessing.get_context("spawn")
    answers = context.Queue()
    ranks = [context.Process(target=work, args=(r, tmp_path / "store", answers)) for r in range(2)]
    for rank in ranks:
        rank.start()
    try:
        found = [answers.get(timeout=240) for _ in range(2 * len(SIZES))]
    finally:
        for rank in ranks:
            rank.kill()
    for size in SIZES:
        args = binary_data(size)
        truth, alone = exact.exact_binary(*args), fit(binary, args)
        scores, expected = alone.diagnose().table["score"], alone.summary("b")
        for _, rank, (table, evidence, diagnosis) in (item for item in found if item[0] == size):
            for name, true in truth.quantiles.items():
                shift, width = exact.errors(table.loc[name, ["5%", "50%", "95%"]], true)
                assert shift < 0.2 and 0.87 < width < 1.13
            own = expected[size // 3 :] if rank else expected[: size // 3]
            assert (abs(table["mean"][2:].to_numpy() - own["mean"]) < 0.2 * own["sd"]).all()
            assert diagnosis.ok and diagnosis.table["score"]["scale"] == pytest.approx(
                scores["scale"], abs=0.1
            )
            assert size > 100 or evidence == pytest.approx(truth.log_evidence, abs=0.2)
