"""The correction's numerical pieces, each against a dense or closed-form answer."""

import numpy as np
import pytest
from scipy import signal, stats
from scipy.interpolate import CubicSpline

from pyro_sparseguide.linalg.gaussian import Gaussian
from pyro_sparseguide.sampling.evidence import bridge
from pyro_sparseguide.sampling.frames import Chart, Frames
from pyro_sparseguide.sampling.interpolation import Interpolator
from pyro_sparseguide.sampling.precision import measure_precision
from pyro_sparseguide.sampling.proposal import fit_proposal
from tests.dense import random_factor, to_dense


@pytest.mark.parametrize("seed", range(10))
def test_frames_are_the_dense_maps(seed):
    (pattern, values), rng = random_factor(seed), np.random.default_rng(seed)
    pinned = np.flatnonzero(rng.random(pattern.dim) < 0.2)
    chart, free = Chart(pattern, pinned), ~np.isin(np.arange(pattern.dim), pinned)
    laws = [
        Gaussian(rng.normal(size=pattern.dim), pattern, values * rng.uniform(0.5, 2, pattern.nnz))
        for _ in range(3)
    ]
    frames = Frames(chart, np.column_stack([chart.to_column(q) for q in laws]))
    z = rng.normal(size=(3, pattern.dim))
    for k, q in enumerate(laws):
        dense = to_dense(pattern, q.values).numpy()
        dense *= np.outer(free, free) | np.eye(pattern.dim, dtype=bool)
        np.testing.assert_allclose(frames.place(z)[k], q.loc + np.linalg.solve(dense.T, z[k]))
        np.testing.assert_allclose(frames.pull(z)[k], np.linalg.solve(dense, z[k]))
        np.testing.assert_allclose(frames.log_scales[k].sum(), -np.linalg.slogdet(dense)[1])
        np.testing.assert_allclose(
            to_dense(pattern, chart.from_column(chart.to_column(q)).values), dense
        )
    np.testing.assert_allclose(frames.locate(frames.place(z)), z)


def test_in_one_dimension_the_interpolant_is_the_natural_spline():
    nodes, x = np.array([0.3, -2, 1, 4, 2.2]), np.linspace(-2, 4, 50)
    found = np.sin(nodes) @ Interpolator(nodes[:, None], np.array([[0.7]])).weights(x[:, None])
    spline = CubicSpline(np.sort(nodes), np.sin(np.sort(nodes)), bc_type="natural")
    np.testing.assert_allclose(found, spline(x), atol=1e-10)


@pytest.mark.parametrize("evenly", [False, True])
def test_a_proposals_draws_follow_its_density(evenly):
    rng = np.random.default_rng(0)
    points = np.column_stack([rng.gamma(2, size=3000), rng.normal(size=3000)])
    proposal = fit_proposal(points, np.ones(3000), np.eye(2))
    draws = (proposal.sample_evenly if evenly else proposal.sample)(40_000, rng)
    density = stats.gamma.pdf(draws[:, 0], 2) * stats.norm.pdf(draws[:, 1])
    assert len(proposal.shares) > 1
    assert np.mean(density / np.exp(proposal.log_prob(draws))) == pytest.approx(1, abs=0.01)


def test_the_bridge_and_its_error():
    rng = np.random.default_rng(0)

    def ratios(x):
        return 7 + stats.norm.logpdf(x, 1.5, 0.7) - stats.norm.logpdf(x)

    runs = [
        bridge(ratios(rng.normal(1.5, 0.7, (8, 60))), ratios(rng.normal(size=400)))
        for _ in range(200)
    ]
    estimates, errors = np.transpose(runs)
    assert estimates.mean() == pytest.approx(7, abs=0.02)
    assert errors.mean() == pytest.approx(estimates.std(), rel=0.2)


def test_the_stated_precision_is_the_true_one():
    noise = np.random.default_rng(0).normal(size=(260, 16, 300))
    values = signal.lfilter([0.8], [1, -0.6], noise, axis=0)[60:].reshape(-1, 300)
    found = measure_precision(values, np.ones(len(values)), np.arange(len(values)), 16)
    low, median, high = found.quantiles
    assert found.shift_error.mean() == pytest.approx(median.std(), rel=0.15)
    assert found.width_error.mean() == pytest.approx((high - low).std() / 3.29, rel=0.15)
