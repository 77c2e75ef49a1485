"""Predictions with other arguments: the model as it is now, on rows that may be new."""

from types import SimpleNamespace

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from torch.testing import assert_close

from pyro_sparseguide import fit, load
from pyro_sparseguide.errors import AccuracyWarning
from tests.monte_carlo import ERRORS, assert_mean, assert_moments, assert_within

X = torch.linspace(-1, 1, 6, dtype=torch.float64)
Y = 2 * X + (9 * X).sin()


def normal(name, *shape):
    return pyro.sample(name, dist.Normal(0.0, 1.0).expand(shape).to_event())


def test_with_arguments_the_model_is_read_afresh():
    settings, shift, dropout = {"factor": 1.0}, torch.tensor(0.0), torch.nn.Dropout(1.0)

    def model(table):
        slope = pyro.deterministic("copy", normal("slope"))
        mean = settings["factor"] * slope * table.x + shift + dropout(torch.ones(()))
        pyro.sample("y", dist.Normal(pyro.deterministic("mean", mean), 1.0), obs=table.y)

    table = SimpleNamespace(x=X.clone(), y=Y)
    result = fit(model, (table,), seed=0)
    before = result.predict(seed=0)
    table.x += 5
    table.y, settings["factor"], shift = None, 3.0, torch.tensor(10.0)
    dropout.eval()
    for _ in range(2):
        found = result.predict((table,))
        assert_close(found["mean"], 3 * found["copy"][:, None] * (X + 5) + 11)
        assert_close(result.predict(seed=0), before)


def in_a_plate(x):
    with pyro.plate("rows", len(x)):
        return pyro.sample("z", dist.Normal(0.0, 1.0)) + x


PER_ROW = {
    "plate": in_a_plate,
    "event": lambda x: normal("z", len(x)) + x,
    "matrix": lambda x: normal("z", len(x), 2).sum(1) * x,
    "walk": lambda x: normal("z", len(x)).cumsum(0) + x,
    "prior": lambda x: pyro.sample("z", dist.Normal(x, 1.0).to_event(1)),
}


#: The prior's mean and variance in the first three rows, where they are not ``x`` and one.
PRIORS = {"matrix": (0.0, 2 * X[:3] ** 2), "walk": (X[:3], torch.arange(1, 4))}


@pytest.mark.parametrize("form", PER_ROW)
def test_a_latent_of_each_row_is_not_reused_in_silence(form):
    def model(x, y=None):
        pyro.sample("y", dist.Normal(PER_ROW[form](x), 0.5).to_event(1), obs=y)

    result = fit(model, (X, Y))
    assert_mean(result.predict((X.clone(),))["y"] - result.predict()["y"], 0.0)
    for args in ((X + 1,), (X, -Y)):
        with pytest.warns(AccuracyWarning, match="site 'z' for its own rows.*resample="):
            result.predict(args, num_samples=2)
    with pytest.raises(ValueError, match=r"'z' has shape \(3.*resample=\['z'\]"):
        result.predict((X[:3],))
    found = result.predict((X[:3],), resample=["z"], num_samples=3000)["y"]
    mean, variance = PRIORS.get(form, (X[:3], 1.0))
    assert_moments(found, mean, variance + 0.25)


def test_the_rows_of_a_loop_and_of_a_fit_without_data(tmp_path):
    def model(x, y):
        for t in range(len(x)):
            pyro.sample(f"y_{t}", dist.Normal(normal(f"z_{t}") + x[t], 1.0), obs=y[t])

    result = fit(model, (X, Y))
    with pytest.warns(AccuracyWarning, match="site 'z_5' for its own rows"):
        result.predict((X + (X == 1), Y))
    result.save(tmp_path / "a.fit")
    with pytest.warns(AccuracyWarning, match="not here to compare"):
        load(tmp_path / "a.fit", model).predict((X, Y))


def test_groups_and_coefficients_serve_new_rows_and_new_groups_can_be_drawn():
    def model(x, group, count, y=None):
        mean, slopes = pyro.deterministic("copy", normal("mean")), normal("slopes", 6)
        with pyro.plate("groups", count):
            b = pyro.sample("b", dist.Normal(mean, 2.0))
        with pyro.plate("rows", len(x)):
            pyro.sample("y", dist.Normal(x @ slopes + b[group], 1.0), obs=y)

    group = torch.arange(6) // 2
    result = fit(model, (torch.randn(6, 6), group, 3, Y + 9))
    assert "b" not in result.predict((torch.randn(6, 6), group, 3))
    found = result.predict((torch.zeros(6, 6), group, 50), resample="b")
    offsets = found["b"] - found["copy"][:, None]
    assert_moments(offsets.flatten(), 0.0, 4.0)
    assert_mean(found["copy"], result.summary("mean").iloc[0, 0])
    with pytest.raises(ValueError, match="Did you mean 'slopes'"):
        result.predict(resample=["slope"])
    with pytest.raises(ValueError, match="'y'.*where its plates declare"):
        result.predict((torch.zeros(6, 6), group[:, None], 3))


def test_padding_that_comes_into_use_is_named():
    def model(used):
        with pyro.plate("slots", 3), poutine.mask(mask=used):
            pyro.sample("z", dist.Normal(50.0, 1.0))

    with pytest.warns(AccuracyWarning, match="site 'z'"):
        fit(model, (torch.arange(3) < 2,)).predict((torch.arange(3) < 3,))


def test_a_site_under_obs_mask_is_drawn_afresh():
    def model(x, y, seen):
        slope = normal("slope")
        with pyro.plate("rows", len(x)):
            pyro.sample("y", dist.Normal(slope * x, 0.5), obs=y, obs_mask=seen)

    seen = torch.arange(6) > 1
    result, precision = fit(model, (X, Y, seen)), 1 + 4 * X[seen] @ X[seen]
    slope = 4 * X[seen] @ Y[seen] / precision
    for args in (None, (X, Y, ~seen), (X + 1, Y, seen), (X[:3], Y[:3], seen[:3]), (X, None, None)):
        found, x = result.predict(args, num_samples=4000)["y"], args[0] if args else X
        assert_moments(found, slope * x, 0.25 + x**2 / precision)


@pytest.mark.parametrize("skewed", [False, True])
def test_draws_reach_the_model_unrounded(float32, skewed):
    x = 1e8 + torch.arange(20, dtype=torch.float64)
    y = x - 1e8 + 0.1 * torch.randn(20)

    def model():
        a, b = (pyro.sample(name, dist.Normal(0.0, 1e9)) for name in "ab")
        pyro.deterministic("copy", b)
        if skewed:  # so that the answer is the chains' draws
            pyro.sample("c", dist.Gamma(1.0, 1.0))
        pyro.sample("y", dist.Normal(pyro.deterministic("line", a + b * x), 0.1), obs=y)

    result, t = fit(model), x - x.mean()
    sd, found = 0.1 * (1 / 20 + t**2 / (t @ t)).sqrt(), result.predict(num_samples=4000)
    error = sd * ((1 / 4000 + skewed / 1000) / 2) ** 0.5  # the chains run to an ESS of 1,000
    if not skewed:  # the Gaussian's precision in the slope is what is left of a cancellation
        error += sd * torch.finfo(x.dtype).eps * (x @ x) / (t @ t) / 2 / ERRORS
    assert_within(found["line"].std(0), sd, error)
    assert_within(result.summary("line")["sd"].tolist(), sd, error)
    assert (found["copy"].dtype, found["y"].dtype) == (torch.float32, torch.float64)


def test_a_site_that_matches_the_new_rows_by_chance_is_not_theirs():
    def model(group, y=None):
        b = pyro.sample("b", dist.Normal(torch.zeros(3), 5.0).to_event(1))
        pyro.sample("y", dist.Normal(b[group], 0.1).to_event(1), obs=y)

    group = torch.arange(30) % 3
    found = fit(model, (group, group.double())).predict((torch.arange(3),))["y"]
    assert_mean(found, torch.arange(3.0) * 1000 / (1000 + 1 / 25))
