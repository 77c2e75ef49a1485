"""How a fit runs: failed draws, seeds, Ctrl-C, progress and threads."""

import random

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

from benchmarks.models import simulated
from pyro_sparseguide import fit
from pyro_sparseguide.errors import ConvergenceWarning
from pyro_sparseguide.variational.objective import Objective
from tests.models import (
    assert_posterior,
    glmm,
    glmm_data,
    mixed,
    mixed_data,
    mixed_posterior,
)


@pytest.mark.parametrize("method", ["natural", "adadelta"])
def test_draws_that_are_not_finite_never_reach_the_parameters(method):
    def model():
        pyro.factor("f", 1e-3 * (2.5 - pyro.sample("x", dist.Normal(0.0, 1.0))).log())

    with pytest.warns(ConvergenceWarning):
        result = fit(model, method=method, max_steps=6 if method == "natural" else 6000)
    assert all(p.isfinite().all() for p in result.guide.parameters())
    assert np.isfinite(result.history).all()


def test_a_seed_repeats_a_run_and_no_global_state_changes():
    args = glmm_data()

    def state():
        settings = pyro.settings.get(), torch.get_num_threads(), torch.is_grad_enabled()
        generators = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist()
        return settings, generators, random.getstate(), np.geterr(), dist.Normal._validate_args

    before = state()
    first, second, other = (fit(glmm, args, seed=seed) for seed in (1, 1, 2))
    assert state() == before
    assert first.history == second.history != other.history


def test_ctrl_c_returns_the_fit_so_far(monkeypatch):
    args, noise, calls = glmm_data(), Objective.noise, iter(range(1000))

    def interrupted(self, pairs):
        if next(calls) == 14:
            raise KeyboardInterrupt
        return noise(self, pairs)

    monkeypatch.setattr(Objective, "noise", interrupted)
    with pytest.warns(ConvergenceWarning, match="interrupted"):
        result = fit(glmm, args)
    resumed = fit(glmm, args, guide=result.guide)
    assert not result.converged and result.steps > 0
    assert result.history[0] < result.elbo < resumed.elbo + 0.2


def test_the_progress_bar(capsys):
    fit(mixed, mixed_data())
    assert capsys.readouterr().err == ""
    fit(mixed, mixed_data(), progress_bar=True)
    assert "ELBO" in capsys.readouterr().err


def test_the_ways_of_a_large_fit_take_the_steps_of_a_small_one(monkeypatch):
    """Threads, short pieces of long arrays, and draws that come a few at a time."""
    model, args, _ = simulated.poisson(3000)
    plain = fit(model, args, seed=0, correct=False)
    for name in (
        *(
            "linalg.threads._LEAST_WORK",
            "linalg.threads._PIECE",
            "variational.step.draws._MOST_NUMBERS",
        ),
        *("graph.runtime.program.LONG_SEGMENT", "graph.compile.division.LONG_SEGMENT"),
    ):
        monkeypatch.setattr(f"pyro_sparseguide.{name}", 0)
    torch.set_num_threads(3)
    divided = fit(model, args, seed=0, correct=False)
    assert divided.history == pytest.approx(plain.history, abs=1e-6)
    torch.testing.assert_close(divided.guide.quantiles([0.1]), plain.guide.quantiles([0.1]))


def test_threads_do_not_change_the_answer(monkeypatch):
    monkeypatch.setattr("pyro_sparseguide.linalg.threads._LEAST_WORK", 0)
    torch.set_num_threads(3)
    args = mixed_data()
    assert_posterior(fit(mixed, args).guide, mixed_posterior(*args)[0])
