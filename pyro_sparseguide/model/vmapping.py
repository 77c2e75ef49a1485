"""What every run of a model under ``torch.vmap`` needs: to see caught errors, and smooth losses."""

from typing import Any

import torch
import torch.nn.functional as F
from torch.overrides import TorchFunctionMode

_FALLIBLE = ("linalg", "cholesky", "inverse")
_LINEAR_FROM = 40  # softplus is then its argument, to the last digit of float64


class ErrorWatch(TorchFunctionMode):
    """Notes whether an operation fails. If a model goes on, all draws take its ``except``."""

    raised = False
    #: Whether there was linear algebra, which fails for some values and not for others.
    fallible = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        self.fallible = self.fallible or name.startswith(_FALLIBLE)
        try:
            return self.apply(name, func, args, kwargs)
        except Exception:
            self.raised = True
            raise

    def apply(self, name: str, func: Any, args: Any, kwargs: Any) -> Any:
        return func(*args, **(kwargs or {}))


def by_softplus(func: Any, args: tuple, kwargs: Any) -> torch.Tensor | None:
    """The logistic losses, for which ``vmap``'s own rules take twice the passes and a kink."""
    if func is F.binary_cross_entropy_with_logits and _is_plain_loss(kwargs):
        logits, target = args
        return torch.addcmul(F.softplus(logits, threshold=_LINEAR_FROM), logits, target, value=-1)
    return -F.softplus(-args[0], threshold=_LINEAR_FROM) if func is F.logsigmoid and args else None


def _is_plain_loss(options: dict[str, Any]) -> bool:
    others = (value for key, value in options.items() if key != "reduction")
    return options.get("reduction") == "none" and all(value is None for value in others)
