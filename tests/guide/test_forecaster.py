"""``pyro.contrib.forecast``, against the Kalman filter."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.contrib.forecast import Forecaster, ForecastingModel, backtest
from pyro.contrib.forecast.util import time_reparam_dct, time_reparam_haar

from pyro_sparseguide import AutoSparseGaussian, fit
from tests.monte_carlo import assert_within

DATA, CLOCK = torch.arange(8.0, dtype=torch.float64)[:, None], torch.zeros(11, 0)


class Walk(ForecastingModel):
    def model(self, zeros, covariates):
        with self.time_plate:
            step = pyro.sample("step", dist.Normal(zeros, 1.0).to_event(1))
        self.predict(dist.Normal(0.0, 0.5), step.cumsum(-2))


def assert_forecast(forecaster, unsettled=0.0):
    """:param unsettled: the standard error that the noise of training leaves in the guide."""
    mean, variance = 0.0, 0.0
    for y in DATA:
        gain = (variance + 1) / (variance + 1.25)
        mean, variance = mean + gain * (y - mean), gain / 4
    draws = forecaster(DATA, CLOCK, num_samples=10_000).squeeze(1)  # the plate of any particles
    assert draws.shape == (10_000, 3, 1)
    sd = (variance + 0.25 + torch.arange(1.0, 4)).sqrt()
    assert_within(draws.mean(0)[:, 0], mean, (sd**2 / 10_000 + unsettled**2).sqrt())
    assert_within(draws.std(0)[:, 0], sd, (sd**2 / 20_000 + unsettled**2).sqrt())


@pytest.mark.parametrize("time_reparam", [None, "haar", "dct"])
def test_a_guide_that_the_forecaster_trains(time_reparam):
    model = Walk()
    options = {"time_reparam": time_reparam, "num_steps": 150, "learning_rate": 0.2}
    options |= {"num_particles": 200, "learning_rate_decay": 0.03}
    unsettled = 0.5 / 200**0.5  # that of one step's particles; the level's SD is below a half
    guide = AutoSparseGaussian(model)
    assert_forecast(Forecaster(model, DATA, CLOCK[:8], guide=guide, **options), unsettled)


@pytest.mark.parametrize("config", [None, time_reparam_haar, time_reparam_dct])
def test_a_guide_from_fit(config):
    model = Walk()
    guide = fit(poutine.reparam(model, config) if config else model, (DATA, CLOCK[:8])).guide
    name = config and config.__name__.split("_")[-1]
    forecaster = Forecaster(model, DATA, CLOCK[:8], guide=guide, time_reparam=name, num_steps=0)
    assert_forecast(forecaster)


def test_a_guide_that_is_set_up_cannot_change_its_sites():
    model = Walk()
    guide = fit(model, (DATA, CLOCK[:8])).guide
    with pytest.raises(ValueError, match="set up without time_reparam"):
        Forecaster(model, DATA, CLOCK[:8], guide=guide, time_reparam="dct", num_steps=1)


def test_backtest(seed):
    def forecaster(model, data, covariates):
        guide = fit(model, (data, covariates)).guide
        return Forecaster(model, data, covariates, guide=guide, num_steps=0)

    options = {"min_train_window": 5, "test_window": 1, "num_samples": 10_000, "seed": seed}
    windows = backtest(DATA, CLOCK[:8], Walk, forecaster_fn=forecaster, **options)
    lag = 1 / (2 * 2**0.5 - 2)  # one over the steady gain: how far the filter trails a ramp
    error = lag * (torch.pi / 2 / 10_000) ** 0.5  # of a median; the forecast's SD is also the lag
    assert len(windows) == 3
    assert_within([window["mae"] for window in windows], lag, error)
