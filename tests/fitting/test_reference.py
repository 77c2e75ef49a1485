"""The benchmark models against the stored NUTS runs and quadrature."""

import numpy as np
import pytest
import torch

from benchmarks import models
from benchmarks.models import load
from benchmarks.reference import (
    effective_size,
    log_evidence,
    quantiles_of,
    reference,
    shift_and_width,
)
from pyro_sparseguide import fit
from tests.monte_carlo import assert_within

PAPERS_NNZ = {"epilepsy1": 500, "epilepsy2": 1284, "gbp": 4730, "dem": 9335}
# Each patient with four coefficients and a scale; a lattice of side 20 in a band, with its scale.
MOST_NNZ = PAPERS_NNZ | {"simulated_trial": 300 * 6 + 15, "simulated_map": 400 * 22}
LOCALS = ("b", "u")
FLAGGED = {"simulated_trial": {"zeta"}, "gbp": {"psi"}}
PASSED = {"epilepsy1": {"beta"}}


def width_error(draws, ess):
    """The standard error of each 90% interval, as a share of it. A long tail makes it large."""
    below, ends, above = (np.quantile(draws, [0.05 + k, 0.95 + k], 0) for k in (-0.02, 0, 0.02))
    errors = (above - below) / 0.04 * np.sqrt(0.05 * 0.95 / ess)
    return np.ravel(np.hypot(*errors) / (ends[1] - ends[0]))


def assert_near(name, draws, ess, local_shift):
    """:param ess: by global site. Of the many locals, all but a hundredth must be near."""
    shifts, widths = shift_and_width(quantiles_of(draws), reference(name))
    assert len(shifts) >= 2
    for site in shifts.keys() - ({"b"} if name == "gbp" else set()):  # whose reference is rough
        if site in LOCALS:
            assert np.quantile(abs(shifts[site]), 0.99) < local_shift, site
            assert np.quantile(abs(widths[site] - 1), 0.99) < 0.15, site
        else:
            both = 1 / (1 / ess[site] + 1 / len(draws[site]) + 1 / effective_size(name, site))
            assert_within(shifts[site], 0.0, 1.25 / both**0.5, site)
            assert_within(widths[site], 1.0, torch.tensor(width_error(draws[site], both)), site)


def fit_rightly(name, seed):
    result = fit(*load(name), seed=seed)
    assert result.converged
    assert name in models.STAND_INS or abs(result.elbo - models.BEST_ELBO[name]) < 0.5
    assert_near(name, result.sample(10_000, seed=0), result.diagnose().table["ess"], 0.25)
    if name in models.VOLATILITY:
        assert result.log_evidence == pytest.approx(log_evidence(name), abs=0.2)
    return result


@pytest.mark.parametrize("name", MOST_NNZ)
def test_fit_diagnose_and_refine(name, seed):
    result = fit_rightly(name, seed)
    assert result.guide.structure.nnz <= MOST_NNZ[name]
    diagnosis = result.diagnose()
    assert diagnosis.ok and diagnosis.table["ess"].min() >= 400
    doubtful = set(fit(*load(name), seed=seed, correct=False).diagnose().doubtful)
    assert FLAGGED.get(name, set()) <= doubtful and not PASSED.get(name, set()) & doubtful
    draws = result.refine(seed=seed, min_ess=1000).get_samples()
    assert_near(name, draws, dict.fromkeys(draws, 1000), 0.2)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("name", MOST_NNZ)
def test_ten_seeds(name, seed):
    fit_rightly(name, seed)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, seed", [(n, 0) for n in PAPERS_NNZ] + [("gbp", s) for s in range(1, 10)]
)
def test_the_papers_algorithm(name, seed):
    result = fit(*load(name), method="adadelta", seed=seed)
    assert result.converged and result.elbo > models.BEST_ELBO[name] - 3


@pytest.mark.parametrize("name", models.FURTHER)
def test_further_models_converge_to_one_optimum(name, seed, float32):
    first, second = (fit(*load(name), seed=seed + k) for k in range(2))
    assert first.converged and first.elbo == pytest.approx(second.elbo, abs=0.4)


def test_insteval_matches_lme4(seed):
    table = fit(*models.load("insteval"), seed=seed).summary(["sd_s", "sd_d", "sd_y"])
    np.testing.assert_allclose(table["50%"], [0.325, 0.521, 1.178], rtol=0.05)
