"""The estimates of precision and evidence, against ArviZ and against repeated runs."""

import arviz
import numpy as np
import pytest
from scipy import signal, stats

from pyro_sparseguide.sampling.diagnostics.evidence import bridge
from pyro_sparseguide.sampling.diagnostics.mixing import mixing


@pytest.mark.parametrize("persistence", [-0.3, 0.0, 0.9])
def test_ess_and_r_hat_are_arvizs(persistence):
    noise = np.random.default_rng(0).standard_t(3, (4, 1001))
    chains = signal.lfilter([1], [1, -persistence], noise) + np.array([[0], [0], [0], [0.1]])
    found = mixing(chains[..., None])
    data = arviz.convert_to_dataset(chains)
    assert found.r_hat[0] == pytest.approx(arviz.rhat(data)["x"].item(), abs=1e-6)
    assert found.ess_bulk[0] == pytest.approx(arviz.ess(data)["x"].item(), rel=0.03)
    tail = arviz.ess(data, method="tail", prob=(0.05, 0.95))["x"].item()
    assert found.ess_tail[0] == pytest.approx(tail, rel=0.03)


def test_the_stated_precision_is_the_true_one(seed):
    """Over both ends of 600 runs, the SD has an error of 2%.

    The width's stated error is on the safe side, since it ignores that the ends move together.
    """
    noise = np.random.default_rng(seed).normal(size=(16, 260, 600))
    found = mixing(signal.lfilter([0.8], [1, -0.6], noise, axis=1)[:, 60:])
    low, _, high = found.quantiles
    assert found.errors.mean() == pytest.approx((low.std() + high.std()) / 2, rel=0.15)
    apart = np.hypot(low.std(), high.std()) / 3.29
    assert (high - low).std() / 3.29 < found.width_error.mean() == pytest.approx(apart, rel=0.15)


def test_the_bridge_and_its_error(seed):
    """Over 200 runs, the mean has an error of 0.005, and the SD one of 5%."""
    rng = np.random.default_rng(seed)

    def ratios(x):
        return 7 + stats.norm.logpdf(x, 1.5, 0.7) - stats.norm.logpdf(x)

    runs = [
        bridge(ratios(rng.normal(1.5, 0.7, (8, 60))), ratios(rng.normal(size=400)))
        for _ in range(200)
    ]
    estimates, errors = np.transpose(runs)
    assert estimates.mean() == pytest.approx(7, abs=0.02)
    assert errors.mean() == pytest.approx(estimates.std(), rel=0.2)
