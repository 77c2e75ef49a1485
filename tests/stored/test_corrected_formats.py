"""Corrected results and draws, as formats 2 and 3 first stored them, still open and work."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.special import gammaln

from pyro_sparseguide import load
from tests.stored.models import Y, funnels, rates, skewed

FORMS = ["file", "file and data", "pickle"]
POSTERIOR = stats.gamma(2, scale=1 / 9.5)
EVIDENCE = np.log(0.5 / 12) / 2 - 4 * gammaln(0.5) - 2 * np.log(9.5)


def opened(version, name, form, model=skewed, args=(Y,)):
    folder = Path(__file__).parent / f"format_{version}"
    if form == "pickle":
        return pickle.loads((folder / f"{name}.pickle").read_bytes())
    return load(folder / f"{name}.fit", model, args if form == "file and data" else None)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", ["result", "draws"])
def test_it_opens_and_works(name, form, version):
    found = opened(version, name, form)
    quantiles = found.summary().loc["rate", ["5%", "50%", "95%"]]
    np.testing.assert_allclose(POSTERIOR.cdf(quantiles), [0.05, 0.5, 0.95], atol=0.03)
    assert found.converged
    if name == "result":
        assert found.corrected and found.log_evidence == pytest.approx(EVIDENCE, abs=0.1)
        assert found.guide.median()["rate"] > 0
    if form != "file":
        assert found.predict(num_samples=3, seed=0)["y"].shape == (3, 3)
        assert name == "draws" or found.diagnose().ok and found.refine(seed=0).converged


@pytest.mark.parametrize("version, words", [(2, "met a funnel or a cliff"), (3, "too slowly")])
@pytest.mark.parametrize("form", FORMS[1:])
def test_a_doubt_is_kept_when_saved_again(form, version, words, tmp_path):
    first = opened(version, "doubted", form, funnels, ())
    first.save(tmp_path / "again.fit")
    for result in first, load(tmp_path / "again.fit", funnels, ()):
        assert words in repr(result) and "own" in result.diagnose().doubtful


@pytest.mark.parametrize("form", FORMS)
def test_a_large_result_keeps_its_skew(form):
    table = opened(3, "large", form, rates, ()).summary("rate")[["5%", "50%", "95%"]]
    np.testing.assert_allclose(table.mean(), stats.gamma.ppf([0.05, 0.5, 0.95], 3) / 3, rtol=0.03)
