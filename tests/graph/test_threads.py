"""Long segments divided among threads, against autograd."""

import multiprocessing
import pickle
import threading
import time

import numpy as np
import pytest
import torch

from pyro_sparseguide.graph.compile import division
from pyro_sparseguide.graph.runtime import program
from pyro_sparseguide.linalg.threads import by_pieces, together
from tests.graph.autograd import assert_close, compiled, derivatives, products

DIM, ROWS = 700, 2011
RNG = np.random.default_rng(0)
DATA, WIDE = torch.tensor(RNG.normal(size=ROWS)), torch.tensor(RNG.normal(size=(ROWS, 20)))
SHUFFLED = torch.tensor(RNG.integers(DIM, size=ROWS))
SORTED, FEW = SHUFFLED.sort().values, SHUFFLED % 5


def totals(x, index):
    return torch.zeros(DIM).index_add(0, index, (x[SORTED] * DATA).tanh())


FUNCTIONS = {
    "sorted groups": lambda x: (x[0] + x[1] * DATA + x[SORTED]).sin().sum(),
    "shuffled groups": lambda x: (x[SHUFFLED] * x[FEW] + DATA).sin().sum(),
    "series": lambda x: ((x[2:] - x[0].tanh() * x[1:-1]) ** 2 * x[:-2].exp()).sum(),
    "long lag": lambda x: (x[170:] * x[:-170]).sin().sum(),
    "mirror": lambda x: (x * x.flip(0).exp()).sin().sum(),
    "sorted sums": lambda x: (totals(x, SORTED) * x).sin().sum(),
    "shuffled sums": lambda x: (totals(x, SHUFFLED) * x).sin().sum(),
    "normaliser": lambda x: (x.softmax(0) * x).sum() ** 2,
    "matrix": lambda x: (WIDE @ x[:20] + x[SORTED]).sin().sum(),
    "foreign": lambda x: (torch.special.i0(x[SORTED].sin()) * x[0]).cos().sum(),
}


@pytest.fixture
def meetings(monkeypatch):
    """Divides all that can be, and fails if two threads that run at once write to one row."""
    met = []

    def in_turn(work, *jobs):
        written = []
        for job in jobs:
            arena = met[0]._arenas[0]
            before = arena.copy()
            job()
            written.append((arena.view(np.int64) != before.view(np.int64)).any(1))
        assert np.sum(written, 0).max() <= 1
        met.append(len(jobs))

    monkeypatch.setattr(division, "together", in_turn)
    for module in (division, program):
        monkeypatch.setattr(module, "LONG_SEGMENT", 0)
    monkeypatch.setattr(program, "_MOST_BATCHES", 1)
    monkeypatch.setattr("pyro_sparseguide.linalg.threads._LEAST_WORK", 0)
    return met


@pytest.mark.parametrize(("threads", "count"), [(2, 1), (2, 9), (3, 2), (4, 11)])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_divided_segments_match_autograd(name, threads, count, meetings):
    function, rng = FUNCTIONS[name], np.random.default_rng(count)
    points, vectors = rng.normal(size=(count, DIM)), rng.normal(size=(5, DIM))
    values, gradients, hessians = map(
        np.array, zip(*(derivatives(function, x, vectors) for x in points))
    )
    density = compiled(function, np.zeros(DIM))
    meetings.append(density._engines[0])
    for used in (1, threads):
        torch.set_num_threads(used)
        assert_close(density.value(points), values)
        assert_close(density.gradient(points), gradients)
        for found, wanted in zip(
            density.value_and_mean_gradient(points), (values, gradients.mean(0))
        ):
            assert_close(found, wanted)
        assert_close(products(density, points, vectors), hessians.swapaxes(0, 1))
        summed = [rows.sum(0) for _, rows in density.hessian_products(points, vectors, summed=True)]
        assert_close(summed, hessians.sum(0))
    assert threads in meetings


@pytest.mark.parametrize(("threads", "count"), [(1, 8), (1, 24), (2, 8), (2, 16)])
@pytest.mark.parametrize("name", ["shuffled groups", "foreign"])
def test_points_may_come_by_columns(name, threads, count, meetings):
    function, points = FUNCTIONS[name], np.random.default_rng(count).normal(size=(DIM, count)).T
    values, gradients = zip(*(derivatives(function, x, [])[:2] for x in points))
    density = compiled(function, np.zeros(DIM))
    meetings.append(density._engines[0])
    torch.set_num_threads(threads)
    found = density.value_and_gradient(points)
    assert_close(found[0], np.array(values))
    assert_close(found[1], np.array(gradients))
    assert found[1].flags.f_contiguous or count > 8


def test_a_copy_of_a_divided_engine_has_memory_of_its_own(monkeypatch):
    for module in (division, program):
        monkeypatch.setattr(module, "LONG_SEGMENT", 0)
    torch.set_num_threads(2)
    function, points = FUNCTIONS["sorted groups"], RNG.normal(size=(1, DIM))
    density = compiled(function, np.zeros(DIM))
    density.gradient(-points)
    copy = pickle.loads(pickle.dumps(density))
    assert_close(copy.gradient(points)[0], derivatives(function, points[0], [])[1])


def test_an_error_waits_for_the_other_threads():
    torch.set_num_threads(2)
    begun, ended = threading.Event(), []

    def slow():
        begun.set()
        time.sleep(0.05)
        ended.append(True)

    def interrupted():
        assert begun.wait(60)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        together(np.inf, interrupted, slow)
    assert ended


def nested(count=300_000):
    def squares():
        return by_pieces(lambda piece: np.arange(piece.start, piece.stop) ** 2.0, count)

    return all((x == np.arange(count) ** 2).all() for x in together(np.inf, *[squares] * 3))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_jobs_may_be_nested_and_survive_a_fork():
    torch.set_num_threads(2)
    assert nested()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(nested).get(60)
