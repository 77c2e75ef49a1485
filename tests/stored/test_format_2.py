"""Corrected results and draws, as format 2 first stored them, still open and work."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.special import gammaln

from pyro_sparseguide import load
from tests.stored.models import Y, skewed

FOLDER = Path(__file__).parent / "format_2"
POSTERIOR = stats.gamma(2, scale=1 / 9.5)
EVIDENCE = np.log(0.5 / 12) / 2 - 4 * gammaln(0.5) - 2 * np.log(9.5)


def opened(name, form):
    if form == "pickle":
        return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())
    return load(FOLDER / f"{name}.fit", skewed, (Y,) if form == "file and data" else None)


@pytest.mark.parametrize("form", ["file", "file and data", "pickle"])
@pytest.mark.parametrize("name", ["result", "draws"])
def test_it_opens_and_works(name, form):
    found = opened(name, form)
    quantiles = found.summary().loc["rate", ["5%", "50%", "95%"]]
    np.testing.assert_allclose(POSTERIOR.cdf(quantiles), [0.05, 0.5, 0.95], atol=0.03)
    assert found.converged
    if name == "result":
        assert found.corrected and found.log_evidence == pytest.approx(EVIDENCE, abs=0.1)
        assert found.guide.median()["rate"] > 0
    if form != "file":
        assert found.predict(num_samples=3, seed=0)["y"].shape == (3, 3)
        assert name == "draws" or found.diagnose().ok and found.refine(seed=0).converged
