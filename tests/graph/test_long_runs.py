"""Models with long Python loops: their twins' answers, the progress bar and the limits."""

import gc

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

from benchmarks.models import loop_models
from pyro_sparseguide import fit
from pyro_sparseguide.model import long_runs
from pyro_sparseguide.model.density import tracing
from tests.graph.test_branches import traced


@pytest.mark.parametrize("name", ["gbp", "missing", "coupled", "groups"])
def test_a_loop_has_the_density_and_the_pattern_of_its_twin(name):
    loop, vectorised, args = loop_models.parallel(name)
    rows = sum(args[2][:40]) if name == "groups" else 40
    args = [x[: rows if torch.is_tensor(x) else 40] for x in args]
    ours, twin = traced(loop, *args), traced(vectorised, *args)
    points = np.stack([twin.joint.jitter(0.5) for _ in range(3)])
    for a, b in zip(*(model.density.value_and_gradient(points) for model in (ours, twin))):
        np.testing.assert_allclose(a, b, rtol=1e-10, atol=1e-10)
    assert (ours.interactions().graph != twin.interactions().graph).nnz == 0


def walk(steps):
    x = 0.0
    for t in steps:
        x = pyro.sample(f"x_{t}", dist.Normal(x, 1.0))


@pytest.mark.parametrize(
    "steps", [lambda: pyro.markov(range(10**6)), lambda: pyro.plate("t", 10**6)]
)
def test_a_loop_past_the_limit_is_refused_at_once(steps):
    with pytest.raises(ValueError, match="1,000,000 steps.*50,000.*RandomWalk"):
        fit(lambda: walk(steps()))
    assert gc.isenabled()


def test_a_loop_of_unknown_length_and_a_recursion_have_limits_too(monkeypatch):
    monkeypatch.setattr(long_runs, "MOST_SITES", 50)
    with pytest.raises(ValueError, match="over 50 sites.*'x_50'"):
        fit(walk, (range(60),))
    monkeypatch.setattr(long_runs, "MOST_OPERATIONS", 500)
    with pytest.raises(ValueError, match="over 500 torch operations"):
        fit(loop_models.smoothing, loop_models.smoothing_data(200))
    assert gc.isenabled()


@pytest.mark.parametrize(
    "steps, show, shown", [(200, True, True), (200, False, False), (9, True, False)]
)
def test_a_long_trace_shows_a_bar(monkeypatch, capsys, steps, show, shown):
    monkeypatch.setattr(tracing, "_LONG_TRACE", 1000)
    joint = traced(loop_models.smoothing, *loop_models.smoothing_data(steps)).joint
    tracing.TracedModel(joint, show=show)
    assert ("trace: " in capsys.readouterr().err) == shown
