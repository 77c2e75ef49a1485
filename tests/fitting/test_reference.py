"""The paper's six and nyc, against quadrature, and long NUTS runs where ../shared has them."""

import numpy as np
import pytest

from benchmarks import models
from benchmarks.reference import by_quadrature, quantiles_of, reference, shift_and_width
from pyro_sparseguide import fit

FROM_FILES = ("toenail", "polypharmacy", "nyc")
PAPERS_NNZ = dict(zip(models.PAPER, (500, 1284, 1779, 5045, 4730, 9335)))
SEVEN = [*models.PAPER, "nyc"]
LOCALS = ("b", "u")
FLAGGED = {"toenail": {"zeta"}, "gbp": {"psi"}}
PASSED = {"epilepsy1": {"beta"}}


def load(name):
    if name in FROM_FILES and models.DEFAULT is None:
        pytest.skip("its data are in no package, and tests do not download")
    return models.load(name)


def known(name):
    return reference(name) if (models.SHARED / "reference").is_dir() else by_quadrature(name)


def assert_near(name, draws, most_shift):
    shifts, widths = shift_and_width(quantiles_of(draws), known(name))
    for site in shifts.keys() - ({"b"} if name == "gbp" else set()):  # whose reference is rough
        level = 0.99 if site in LOCALS else 1
        assert np.quantile(abs(shifts[site]), level) < most_shift, site
        assert np.quantile(abs(widths[site] - 1), level) < 0.15, site


def fit_rightly(name, seed):
    result = fit(*load(name), seed=seed)
    assert result.converged and abs(result.elbo - models.BEST_ELBO[name]) < 0.5
    assert_near(name, result.sample(10_000, seed=0), 0.25)
    if name in models.LOG_EVIDENCE:
        assert result.log_evidence == pytest.approx(models.LOG_EVIDENCE[name], abs=0.2)
    return result


@pytest.mark.parametrize("name", SEVEN)
def test_fit_diagnose_and_refine(name):
    result = fit_rightly(name, seed=0)
    assert result.guide.structure.nnz <= PAPERS_NNZ.get(name, 25_000)
    diagnosis = result.diagnose()
    assert diagnosis.ok and diagnosis.table["ess"].min() >= 400
    doubtful = set(fit(*load(name), seed=0, correct=False).diagnose().doubtful)
    assert FLAGGED.get(name, set()) <= doubtful and not PASSED.get(name, set()) & doubtful
    draws = result.refine(seed=0).get_samples()
    if name == "gbp":  # an ESS of 400 fixes the width of lambda's interval only to a fifth
        shifts, widths = shift_and_width(quantiles_of(draws), known(name))
        assert all(abs(shifts[site]) < 0.2 for site in ("alpha", "lambda", "psi"))
        assert widths["psi"] > 0.7
    else:
        assert_near(name, draws, 0.2)


@pytest.mark.slow
@pytest.mark.parametrize("name", SEVEN)
def test_ten_seeds(name):
    for seed in range(10):
        fit_rightly(name, seed)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, seed", [(n, 0) for n in models.PAPER] + [("gbp", s) for s in range(1, 10)]
)
def test_the_papers_algorithm(name, seed):
    result = fit(*load(name), method="adadelta", seed=seed)
    assert result.converged and result.elbo > models.BEST_ELBO[name] - 3


@pytest.mark.parametrize("name", models.FURTHER)
def test_further_models_converge_to_one_optimum(name, float32):
    first, second = (fit(*load(name), seed=seed) for seed in range(2))
    assert first.converged and first.elbo == pytest.approx(second.elbo, abs=0.4)


def test_insteval_matches_lme4():
    table = fit(*models.load("insteval"), seed=0).summary(["sd_s", "sd_d", "sd_y"])
    np.testing.assert_allclose(table["50%"], [0.325, 0.521, 1.178], rtol=0.05)
