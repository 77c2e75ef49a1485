"""Serve ``pyro.contrib.forecast.Forecaster`` when it is given ``time_reparam``.

It trains on a reparametrised model that it does not show to a guide that is passed in, and then
forecasts with the plain model, whose sites in the time plate such a guide lacks. Either would
silently leave those sites at their priors.
"""

import sys
from collections.abc import Callable
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.poutine.reparam_messenger import ReparamHandler

from ..model.running import Call, Substitute
from ..upstream.of_pyro import forecaster_in_progress

_SUFFIXES = ("_haar", "_dct")


def as_trained(model: Any, is_set_up: bool) -> Callable:
    """The model in the form on which the ``Forecaster`` that is calling, if any, will train."""
    config, steps = forecaster_in_progress() if _is_forecasting(model) else (None, 0)
    if config is None or is_set_up and not steps:
        return model
    if is_set_up:
        raise ValueError(
            "This guide was set up without time_reparam, so Forecaster cannot train it with one. "
            "Leave out time_reparam, which this guide does not need, or pass a new guide."
        )
    return poutine.reparam(model, config)


def restore_time_sites(model: Any, values: dict[str, torch.Tensor], args: tuple) -> None:
    """In a forecast, also sample the sites that ``time_reparam`` replaced."""
    if not (isinstance(model, ReparamHandler) and _is_forecasting(model.fn) and len(args) == 2):
        return
    data, covariates = args
    if data.size(-2) == covariates.size(-2):
        return
    trace = Call(model, (data, covariates[..., : data.size(-2), :]), {}).run(Substitute(values))
    for name, site in trace.nodes.items():
        if any(name + suffix in values for suffix in _SUFFIXES):
            pyro.sample(name, dist.Delta(site["value"], event_dim=site["fn"].event_dim))


def _is_forecasting(model: Any) -> bool:
    package = sys.modules.get("pyro.contrib.forecast")
    return package is not None and isinstance(model, package.ForecastingModel)
