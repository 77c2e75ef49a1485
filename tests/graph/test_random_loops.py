"""Random loops, fills in place and branches, against autograd."""

import random

import numpy as np
import pytest
import torch

from tests.graph.autograd import assert_matches_autograd, compiled

UNARY = [torch.tanh, torch.sin, torch.sigmoid, lambda x: -0.7 * x, lambda x: (-x * x).exp()]
BINARY = [
    lambda a, b: (a + b) / 2,
    lambda a, b: 0.5 * a - 0.3 * b,
    lambda a, b: a * b.tanh(),
    lambda a, b: a / (1 + b**2),
    lambda a, b: torch.where(a > b, a, 0.5 * b),
    lambda a, b: a.mean() * b.cos(),
    lambda a, b: torch.logaddexp(a, b) / 2,
]


def formula(rng, arity, depth):
    """A random function of ``arity`` tensors that broadcast."""
    if not depth:
        k = rng.randrange(arity)
        return lambda *values: values[k]
    parts = [formula(rng, arity, rng.randrange(depth)) for _ in range(rng.choice([1, 2, 2, 2]))]
    outer = rng.choice(UNARY if len(parts) == 1 else BINARY)
    return lambda *values: outer(*(part(*values) for part in parts))


def random_loop(seed, kind):
    """A function, and its number of inputs: three globals, then some for each step."""
    rng = random.Random(seed)
    steps, width = rng.choice([5, 20, 40]), rng.choice([1, 1, 2, 3])
    move, score, other = (formula(rng, 4, 4) for _ in range(3))
    sizes = [rng.choice([1, 2, 7, 40]) if kind == "ragged" else 1 for _ in range(steps)]
    data = [torch.tensor([[rng.choice([0, 1, rng.gauss(0, 1)])] for _ in range(n)]) for n in sizes]
    seen = [rng.random() < 0.85 for _ in range(steps)]
    own = kind in ("markov", "ragged") or rng.random() < 0.3

    def function(x):
        inputs = x[3:].view(steps, width) if own else x[2].expand(steps, width)
        total, state, filled = x[0] * x[1], x[1].expand(width), x.new_ones(steps + 1, width)
        for t, y in enumerate(data):
            y = y.double()
            new = move(state, inputs[t], x[0], y[0]) + 0.3 * state
            if kind == "branch" and t % 8 == 0 and (new.sum() if t else x[0]) > 0.2:
                new = other(new, state, x[1], y[0]) + x[2]
            if kind == "in place":
                filled[t + 1] = new
                filled[t + 1, 0] += 0.2 * filled[t // 2, -1].clone()
                new = filled[t + 1].clone()
            if seen[t]:
                total = total - ((score(new, inputs[t], x[2], y) - y) ** 2).sum() + new.sum()
            state = inputs[t] if kind in ("markov", "ragged") else new
        return total + filled.cos().sum()

    return function, 3 + own * steps * width


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("kind", ["markov", "ragged", "recursion", "in place", "branch"])
def test_against_autograd(kind, seed):
    assert_matches_autograd(*random_loop(seed, kind), seed=seed)


def instructions(step, steps):
    def function(x):
        return sum(step(x[t], x[t + 1], x[0], t) for t in range(1, steps))

    return compiled(function, np.zeros(steps + 1))._engines[0].instructions


@pytest.mark.parametrize(
    "step",
    [
        lambda a, b, scale, t: ((b - a * scale.tanh()) / scale.exp()) ** 2 + (b - t).exp(),
        lambda a, b, scale, t: (a * torch.arange(2.0, 4 + t % 7) + scale).sigmoid().log().sum(),
        lambda a, b, scale, t: (a * b).sin() if t % 3 else (a + scale).cos(),
    ],
    ids=["alike", "ragged", "two kinds"],
)
def test_a_parallel_loop_leaves_code_of_a_fixed_length(step):
    assert instructions(step, 200) == instructions(step, 50) < 20


def test_only_the_sequential_part_of_a_recursion_is_left_as_steps():
    def function(x):
        total, variance = 0, x[0].exp()
        for y in torch.linspace(2, 3, 300):
            variance = x[1].exp() * (y - x[2]) ** 2 + x[3].sigmoid() * variance
            total = total - variance.log() - (y - x[2]) ** 2 / variance
        return total

    assert assert_matches_autograd(function, 4, 1)._engines[0].instructions < 300 + 30
