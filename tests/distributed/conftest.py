"""Two gloo ranks on loopback, which the tests share because they take seconds to start."""

import multiprocessing
import os
import warnings
from datetime import timedelta

import pyro
import pytest
import torch

_PATIENCE = 240  # seconds; a rank that is silent for longer is waiting for a lost message


def _serve(rank, store, pipe):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if os.uname().sysname == "Darwin" else "lo"
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    patience = timedelta(seconds=_PATIENCE)
    torch.distributed.init_process_group("gloo", f"file://{store}", patience, 2, rank)
    while True:
        work, args = pipe.recv()
        pyro.clear_param_store()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                answer = work(rank, *args)
            except Exception as error:
                answer = error
        pipe.send((answer, " ".join(str(warning.message) for warning in caught)))


class TwoRanks:
    """Runs ``work(rank, *args)`` on both. Each answer is its result or its exception."""

    def __init__(self, folders):
        self._folders, self._ranks, self._pipes = folders, [], []
        #: The text of each rank's warnings in the last call.
        self.warned = ()

    def __call__(self, work, *args):
        if not self._ranks:
            self._start()
        for pipe in self._pipes:
            pipe.send((work, args))
        answers, self.warned = zip(*map(self._receive, self._pipes))
        if any(isinstance(answer, EOFError | TimeoutError) for answer in answers):
            self.stop()
        return answers

    def stop(self):
        for rank in self._ranks:
            rank.kill()
            rank.join()
        self._ranks, self._pipes = [], []

    def _start(self):
        context = multiprocessing.get_context("spawn")
        store = self._folders.mktemp("gloo") / "store"
        for rank in range(2):
            ours, theirs = context.Pipe()
            self._ranks.append(context.Process(target=_serve, args=(rank, store, theirs)))
            self._ranks[-1].start()
            self._pipes.append(ours)
            theirs.close()

    def _receive(self, pipe):
        try:
            return pipe.recv() if pipe.poll(_PATIENCE) else (TimeoutError(), "")
        except (EOFError, ConnectionError):  # the rank has died
            return EOFError(), ""


@pytest.fixture(scope="package")
def two_ranks(tmp_path_factory):
    ranks = TwoRanks(tmp_path_factory)
    yield ranks
    ranks.stop()
