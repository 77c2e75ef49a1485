"""Everything that the first release could store still opens, and works."""

import pickle
from pathlib import Path

import numpy as np
import pyro
import pytest
import torch

from pyro_sparseguide import AutoSparseGaussian, fit, load
from tests.models import train
from tests.monte_carlo import assert_mean, assert_moments, assert_within
from tests.stored.models import Y, kept

FOLDER = Path(__file__).parent / "format_1"
MEDIANS = [np.e, 2, 2.5, 4.5]


def unpickle(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


def from_state_dict():
    guide = AutoSparseGaussian(kept)
    guide(Y)
    guide.load_state_dict(torch.load(FOLDER / "state_dict.pt"))
    return guide


def from_the_store():
    pyro.get_param_store().set_state(torch.load(FOLDER / "param_store.pt", weights_only=False))
    guide = AutoSparseGaussian(kept)
    guide(Y)
    assert pyro.param("shift").item() == pytest.approx(3)
    return guide


@pytest.mark.parametrize(
    "open_",
    [lambda: unpickle("guide"), lambda: unpickle("result").guide, from_state_dict, from_the_store],
)
def test_a_guide(open_):
    guide = pickle.loads(pickle.dumps(open_()))
    low, middle = guide.quantiles([0.158655, 0.5])["x"]
    np.testing.assert_allclose(middle, MEDIANS[1:], atol=1e-5)
    np.testing.assert_allclose(middle - low, 0.5**0.5, atol=1e-5)
    assert guide.structure.nnz == 4 and "scale" in repr(guide.structure)
    assert np.isfinite(train(kept, guide, (Y,), 3)).all()
    assert fit(kept, (Y,), guide=guide).converged


@pytest.mark.parametrize(
    "open_", [lambda: unpickle("result"), lambda: load(FOLDER / "result.fit", kept, (Y,))]
)
def test_a_result(open_, tmp_path):
    result = open_()
    np.testing.assert_allclose(result.summary("all")["50%"], MEDIANS, atol=1e-5)
    np.testing.assert_allclose(result.summary("x")["sd"], 0.5**0.5)
    assert result.converged and len(result.history) == result.steps > 0
    assert result.diagnose().ok and "Converged" in repr(result)
    assert_moments(result.predict()["y"], torch.tensor(MEDIANS[1:]), 1.5)
    table = result.refine(min_ess=1500).summary("x")
    assert_within(table["mean"].tolist(), MEDIANS[1:], (0.5 / table["ess_bulk"].min()) ** 0.5)
    result.save(tmp_path / "again.fit")
    assert load(tmp_path / "again.fit", kept).elbo == result.elbo
    assert pyro.param("shift").item() == pytest.approx(3)


def test_draws():
    draws = unpickle("draws")
    assert draws.converged and not draws.doubtful and draws.divergences == 0 < draws.gradients
    assert draws.get_samples(group_by_chain=True)["x"].shape == (2, 250, 3)
    means = [3.049980, 1.964676, 2.533153, 4.497991]  # as that release printed them
    np.testing.assert_allclose(draws.summary("all")["mean"], means, atol=1e-6)
    assert_mean(draws.predict(num_samples=2000)["y"], means[1:])
    assert "HMC" in repr(draws) and draws.to_arviz().log_likelihood["y"].shape == (2, 250, 3)


def test_the_smaller_things():
    others = unpickle("others")
    guide, rule = others["unused_guide"], others["rule"]
    guide(Y)
    assert guide.structure.nnz == others["structure"].nnz == 4
    np.testing.assert_allclose(guide.get_posterior().stddev, 0.3)
    assert np.isfinite(train(kept, guide, (Y,), 3, others["loss"], others["optim"])).all()
    assert not rule.update(5.0) and rule.averages == [1.5, 4.0]
    np.testing.assert_allclose(others["loaded_result"].summary("all")["50%"], MEDIANS, atol=1e-5)
