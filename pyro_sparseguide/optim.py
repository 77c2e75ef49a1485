"""ADADELTA with the paper's settings."""

from collections.abc import Callable
from typing import Any

import torch
from pyro.optim import PyroOptim

RHO, EPS = 0.95, 1e-6


class Adadelta(PyroOptim):
    """Zeiler's ADADELTA with ``rho=0.95`` and ``eps=1e-6``, as Tan and Nott use it.

    It has no learning rate to tune. Pyro's optimiser of the same name has ``rho=0.9``.

    :param optim_args: overrides for :class:`torch.optim.Adadelta`, or a function from a
        parameter's name to such overrides.
    :param clip_args: gradient clipping, as for any Pyro optimiser.
    """

    def __init__(
        self,
        optim_args: dict[str, Any] | Callable[..., dict] | None = None,
        clip_args: dict[str, Any] | Callable[..., dict] | None = None,
    ) -> None:
        super().__init__(_adadelta, {} if optim_args is None else optim_args, clip_args)


def _adadelta(params: Any, **overrides: Any) -> torch.optim.Adadelta:
    return torch.optim.Adadelta(params, **{"rho": RHO, "eps": EPS, **overrides})
