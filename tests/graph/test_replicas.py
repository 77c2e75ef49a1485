"""A set's private copy gives what the whole function gives when that set alone is moved."""

import numpy as np
import pytest
import torch

from pyro_sparseguide.graph.compile.assembly import BOTH, VALUE
from pyro_sparseguide.graph.compile.rolling import roll
from pyro_sparseguide.graph.record.lower import lower
from pyro_sparseguide.graph.record.recorder import record
from pyro_sparseguide.graph.replicas import CannotReplicate, replicate
from pyro_sparseguide.graph.runtime.program import Engine


def function(x):
    rows = (x[:-1] * x[-1]).sin() + x[:-1].cumsum(0).tanh()
    return [rows.sum() + x.logsumexp(0) + x[0] - x.diff().square().sum() * x[3].exp(), rows]


def taped(function):
    lowered = lower(record(function, [torch.randn(20, requires_grad=True)]))
    return roll(lowered.tape, *lowered.outputs)


@pytest.mark.parametrize("seed", range(3))
def test_overlapping_sets_move_alone(seed):
    rng, tape = np.random.default_rng(seed), taped(function)
    private = np.stack([rng.permutation(20)[:3] for _ in range(12)])
    private[::2, 2], owners = -1, np.arange(19) % 12
    replicas = replicate(tape, private, tape.watched, owners, 10**6)
    x, moved = rng.standard_normal(20), rng.standard_normal(private.shape)
    fixed = Engine(replicas.source).evaluate(x[None, replicas.shared], VALUE)[0][0, 1:]
    points = np.stack([np.concatenate([at.ravel(), [0.5], fixed]) for at in (moved, x[private])])
    found, slopes = Engine(replicas.tape).evaluate(points, BOTH)
    for k, own in enumerate(private):
        point, own = torch.tensor(x), own[own >= 0]
        before = function(point)[0].item()
        point[own] = torch.tensor(moved[k, : len(own)])
        total, rows = function(point.requires_grad_())
        marked = rows[owners == k].sum()
        (expected,) = torch.autograd.grad(total - marked / 2, point)
        assert found[0, 1 + k] - found[1, 1 + k] == pytest.approx(total.item() - before)
        assert found[0, 13 + k] == pytest.approx(marked.item())
        np.testing.assert_allclose(slopes[0, 3 * k :][: len(own)], expected[own], atol=1e-10)


def test_what_cannot_be_copied_is_refused():
    sets, owners = np.array([[0], [1]]), np.arange(2)
    for tape, most in [(taped(function), 5), (taped(lambda x: [x.i0().sum(), x]), 10**6)]:
        with pytest.raises(CannotReplicate):
            replicate(tape, sets, tape.watched[:2], owners, most)
