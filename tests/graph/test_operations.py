"""Every rule of the lowering, and operations that have none, against autograd."""

import copy
import math

import numpy as np
import pyro.distributions as dist
import pytest
import torch
import torch.nn.functional as F
from pyro.ops.tensor_utils import dct, haar_transform, idct
from torch import fft, linalg, special

from pyro_sparseguide.graph.rules import matrices
from pyro_sparseguide.structure.interactions import find_interactions
from tests.graph.autograd import assert_close, assert_matches_autograd, compiled

GENERATOR = torch.Generator().manual_seed(0)
DATA = torch.randn(200, 200, generator=GENERATOR, dtype=torch.float64)
INDEX = torch.tensor([3, 0, 3, 11, 5, 5, 7])


def halves(function):
    return lambda x: function(*x.chunk(2))


def grid(function):
    return lambda x: function(x.view(3, 4))


def spd(x, size=3):
    """A batch of two."""
    root = x.view(2, -1, 1) * DATA[: len(x) // 2, :size]
    return root.mT @ root + torch.eye(size)


def square(x):
    return x[:9].view(3, 3)


def masked_write(x):
    y = x.clone()
    y[y < 0] = 0.5
    y[1:6:2] = x[:3] * 2
    y.view(3, 4)[:, 1].mul_(3)
    return y


ELEMENTWISE = {
    **{f.__name__: f for f in (torch.exp, torch.expm1, torch.tanh, torch.sin, torch.cos)},
    **{f.__name__: f for f in (torch.tan, torch.sinh, torch.cosh, torch.atan, torch.erf)},
    **{f.__name__: f for f in (torch.erfc, torch.sigmoid, torch.lgamma, torch.exp2, torch.abs)},
    **{f.__name__: f for f in (torch.reciprocal, F.silu, F.logsigmoid, F.softplus, F.relu)},
    **{f.__name__: f for f in (F.leaky_relu, F.hardtanh, special.ndtr, torch.square)},
    "activations": lambda x: F.elu(x, 0.7) + F.selu(x) + F.gelu(x) + x.asinh(),
    "logs": lambda x: (y := x * x).log() + y.log1p() + y.log2() + y.log10(),
    "roots": lambda x: (x * x + 1).sqrt() + x.exp().rsqrt() + x.exp().log() / x.exp() ** 2,
    "whole powers": lambda x: x**3 + x**-2 + x**0 + x**1 + (x / 3) ** 11,
    "mixed powers": lambda x: x ** (torch.arange(len(x)) % 4),
    "real powers": lambda x: x.abs() ** 1.7 + 2.0**x + x.relu() ** 2.5,
    "varying powers": halves(lambda a, b: a.exp() ** b),
    "rounding": lambda x: x * (x.floor() + x.ceil() + x.trunc() + x.sign() + x.long()),
    "odds": lambda x: x.sigmoid().logit() + (x / 9).atanh() + x.sigmoid().logit(0.3),
    "a threshold": lambda x: F.softplus(x, 2.0, 0.5),
    "options": halves(lambda a, b: a.add(b, alpha=2) * a.sub(b, alpha=3) * torch.rsub(a, b)),
    "fused": halves(lambda a, b: a.addcmul(a, b, value=2).addcdiv(a, b).lerp(b, a)),
    "extremes": halves(
        lambda a, b: a.maximum(b) * a.minimum(b) + a.clamp(b, b + 1) + a.clamp(max=0)
    ),
    "logic": halves(lambda a, b: a * ((a > b) & (a <= 1) | ~(b >= 0) ^ (a != b)) + b * a.bool()),
    "fills": lambda x: x.masked_fill(x < 0, 2.0) * x.masked_fill(DATA[0, : len(x)] > 0, -1.0),
    "nan": lambda x: (y := torch.where(x > 0, x, math.nan)).nan_to_num(2.0) + y.isfinite(),
    "xlogy": halves(lambda a, b: (a > 0).double().xlogy(b * b) + special.xlog1py(a, b.exp())),
    "counts": lambda x: torch.xlogy(torch.arange(len(x)) % 3, x * x),
    "logaddexp": halves(torch.logaddexp),
    "cross entropy": lambda x: dist.Bernoulli(logits=x).log_prob((DATA[0, : len(x)] > 0).double()),
}
NATIVE = {
    "sums": grid(lambda m: m.sum(0) * m.mean(1, True) + m.sum() + m[:1].expand(5, 4).sum(0)),
    "products": grid(lambda m: m.prod(0) + m.prod() + (m * m.flip(1)).sum(0)),
    "spreads": grid(lambda m: m.var(0) + m.std() + m.var(1, correction=0, keepdim=True)),
    "norms": grid(lambda m: m.norm(dim=0) + m.norm(1) + linalg.vector_norm(m)),
    "softmax": grid(lambda m: m.softmax(0) + m.log_softmax(1) + m.logsumexp((0, 1))),
    "minus infinity": grid(lambda m: (m + torch.eye(3, 4).log()).logsumexp(1)),
    "extremes": grid(lambda m: m.max(0).values + m.amin(1, True) + m.min() * m.amax()),
    "any and all": grid(lambda m: m * (m > 1).any(0) + m * (m > -1).all(1, True)),
    "scans": grid(lambda m: m.cumsum(1) + m.cumprod(0) + m.logcumsumexp(1)),
    "long scans": lambda x: x.repeat(3).cumsum(0) + x.repeat(3).tanh().cumprod(0),
    "views": grid(
        lambda m: m.T[1:, ::2].flatten() * m.unbind(1)[2].repeat(2) + m.split(2)[1][0, 0]
    ),
    "joins": lambda x: torch.cat([x, DATA[0, :2]]) * torch.stack([x[:7], DATA[0, :7]], 1).flatten(),
    "zeros": grid(lambda m: m.tril() + m.triu(1) + F.pad(m[0].diag()[:2], (0, 0, 1, 0), value=2.0)),
    "look-ups": lambda x: x[INDEX] * x.gather(0, INDEX.flip(0)) + x.take(INDEX) + x.roll(2)[:7],
    "tallies": lambda x: x.index_add(0, INDEX, x[:7], alpha=2).scatter_add(0, INDEX, x[5:] ** 2),
    "puts": lambda x: x.index_put((INDEX,), x[:7], True).scatter(0, INDEX[:2], 1.5),
    "copies": lambda x: x.index_fill(0, INDEX, 2.0).index_copy(0, INDEX[:2], x[-2:]),
    "in place": masked_write,
    "empty": lambda x: torch.cat([x[:0].exp(), x + x[:0].sum()]),
    "matrix": lambda x: DATA[:50, :12] @ x + x @ DATA[:12, :50].relu() + x @ x,
    "wide matrix": lambda x: DATA[:2, :120] @ x.repeat(10),
    "sparse": lambda x: torch.sparse.mm(DATA[:9, :12].relu().to_sparse(), x.view(12, 1)),
    "matrices": grid(
        lambda m: torch.addmm(m[:, 0], m, m.T, beta=2) @ DATA[:3, :3] + m[:, :3].trace()
    ),
    "batches": lambda x: x.view(2, 2, 3) @ x.view(2, 3, 2) @ DATA[:2, :2],
    "cholesky": lambda x: linalg.cholesky(spd(x)) + linalg.cholesky(spd(x), upper=True),
    "large cholesky": lambda x: linalg.cholesky(spd(x, 20)),
    "triangular": lambda x: sum(
        linalg.solve_triangular(a, x.view(2, 2, 3).mT @ x[:6].view(2, 3), upper=upper, left=left)
        for a in (spd(x), spd(DATA[0, :12]))
        for upper in (False, True)
        for left in (False, True)
    ),
    "solves": lambda x: linalg.solve(square(x), x[9:]) + square(x).inverse(),
    "batched solves": lambda x: linalg.solve(spd(x), x.view(2, 3, 2)),
    "by a factor": lambda x: torch.cholesky_solve(x.view(2, 3, 2), spd(x).tril()),
    "determinants": lambda x: square(x).det() + square(x).slogdet()[1] + spd(x).logdet(),
    "filter": lambda x: F.conv1d(x.view(1, 2, 6), x.view(2, 2, 3), x[:2], padding=1),
    "normal": lambda x: dist.MultivariateNormal(x[:3], spd(x)).log_prob(DATA[:5, None, :3]),
    "haar": haar_transform,
    "a flipped column": grid(lambda m: torch.cat([m, m[:, :1].exp().flip(1)], 1)),
    "cosines": lambda x: dct(x) * idct(x) + idct(x[:7]).sum() * dct(x.view(3, 4), 0).flatten(),
    "spectra": grid(lambda m: fft.irfft(fft.rfft(m) * fft.rfft(m.exp(), norm="ortho"))),
    "circular": lambda x: fft.ifft(fft.fft(x, 15) * fft.fft(DATA[0, :15]).conj()).real,
}
FOREIGN = {
    "pointwise": halves(lambda a, b: special.log_ndtr(a) * torch.atan2(a, b) + a.exp().digamma()),
    "sorting": grid(lambda m: m.sort(1).values * m.median(0).values),
    "a varying index": grid(lambda m: m[m[:, 0].argmax()] * m.max(0).indices),
    "fourier": lambda x: dct(x.repeat(30))[:12] * idct(x.repeat(30))[:12] + fft.fft(x).abs(),
    "eigenvalues": lambda x: linalg.eigvalsh(spd(x)) * spd(x / 3).matrix_exp()[:, 0],
    "cholesky": lambda x: linalg.cholesky(spd(x, 60))[:, -1],
    "solve": lambda x: linalg.solve(spd(x, 12), x),
    "product": lambda x: ((DATA * x[0] + x[1]) @ (DATA[:, :60] * x[2]))[0] / 200,
    "in a loop": lambda x: torch.stack([special.i0e(v) * special.i0e(v + x[0]) for v in x]),
    "with data in a loop": lambda x: torch.stack([v.atan2(y) for v, y in zip(x, DATA[0])]),
    "in a recursion": lambda x: special.log_ndtr(special.log_ndtr(x[:6]).exp() * x[6:]),
}


def scalar(function):
    """The result goes through a curve, which is the harder case, and also straight into a sum."""

    def total(x):
        y = function(x).flatten()
        return (y * DATA.flatten()[: len(y)]).sum() + (1 + y * y).log().sum()

    return total


@pytest.mark.parametrize("dim", [2, 12, 140])  # one element, one tile and several
@pytest.mark.parametrize("name", ELEMENTWISE)
def test_elementwise(name, dim):
    density = assert_matches_autograd(scalar(ELEMENTWISE[name]), dim)
    assert not density._engines[0].calls


@pytest.mark.parametrize("name", NATIVE)
def test_the_tape_needs_no_torch(name):
    assert not assert_matches_autograd(scalar(NATIVE[name]), 12)._engines[0].calls


@pytest.mark.parametrize("count", [1, 11])
@pytest.mark.parametrize("name", FOREIGN)
def test_what_is_left_to_torch(name, count):
    assert 0 < len(assert_matches_autograd(scalar(FOREIGN[name]), 12, count)._engines[0].calls) < 12


@pytest.mark.parametrize("count", [1, 2, 3, 5, 8, 9, 70])
def test_any_number_of_points(count):
    assert_matches_autograd(lambda x: (x[1:] * x[:-1]).sin().sum() * x[0], 19, count)


@pytest.mark.parametrize("size", [3, 60])
def test_a_failed_factorisation_spoils_only_its_own_point(size):
    def function(x):
        return linalg.cholesky(x * torch.eye(size)).sum()

    values = compiled(function, np.ones(1)).value(np.array([[4.0], [-1.0], [9.0], [np.nan]]))
    np.testing.assert_allclose(values, [2 * size, np.nan, 3 * size, np.nan])


def test_masked_elements_may_be_anything():
    y = torch.tensor([1.0, math.nan, math.inf, 2.0] * 20)

    def function(x):
        return torch.where(y.isfinite(), (y - x) ** 2 + y * x, 0).sum()

    value, gradient = compiled(function, np.zeros(1)).value_and_gradient(np.array([[3.0]]))
    assert_close(value, [20 * (4 + 3 + 1 + 6)])
    assert_close(gradient, [[20 * (4 + 1 + 2 + 2)]])


@pytest.mark.parametrize(
    "function",
    [
        lambda x: torch.addmv(x[:10], DATA[:10, :10], x[10:20]),
        lambda x: torch.addmm(x[:10, None], DATA[:10, :10], x[10:].view(10, 2)).sum(1),
        lambda x: x[:10] + (DATA[:10, :10].reshape(2, 5, 10).bmm(x[10:].view(2, 10, 1))).view(10),
    ],
)
def test_a_product_left_to_torch_keeps_its_rows_apart(monkeypatch, function):
    monkeypatch.setattr(matrices, "_MOST_CHAINED", 10)
    density = assert_matches_autograd(scalar(function), 30)
    linked = find_interactions(density.tapes[0], 30, 10**6).graph.toarray()
    assert density._engines[0].calls and (linked[:10, :10] == np.eye(10)).all()


def test_a_copy_has_memory_of_its_own():
    density, points = compiled(lambda x: x.sin().sum(), np.zeros(50)), np.ones((3, 50))
    density.gradient(points)
    assert_close(copy.deepcopy(density).gradient(points), np.cos(points))
