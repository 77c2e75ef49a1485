"""Why a gradient does not account for the density's change: a jump, rounding or a lost term."""

from typing import Any

import numpy as np
import torch

from ...graph.record.nodes import op_name
from ...upstream.of_torch import DispatchMode
from ..density.log_joint import FAILURES, LogJoint
from ..density.tracing import TracedModel
from .agreement import check_slopes
from .smoothness import Flaw, find_flaw

#: Operations whose results are real numbers, yet move only in steps.
_STEPS = {"floor", "ceil", "round", "trunc", "sign", "sgn", "floor_divide", "heaviside"}
#: Operations that follow their first argument, but for a jump now and then.
_WRAPS = {"remainder", "fmod", "frac"}
_LOST_DIGITS = 1e-6  # by which a coordinate returns changed from its support, only at its very edge
_REAL_LINES = 4  # between real draws, on which lost precision must show again to count


def describe_flaw(traced: TracedModel, wide: list[np.ndarray], draws: np.ndarray) -> str:
    """What is wrong along the lines between pairs of points; empty if nothing.

    :param wide: points beyond the real ``draws``. Precision that runs out only there does no harm.
    """
    joint = traced.joint

    def flaws(points: Any) -> Any:
        lines = zip(points[::2], points[1::2])
        return filter(None, (find_flaw(traced.density, joint.names(), *line) for line in lines))

    for flaw in flaws(wide):
        if fault := _of_the_model(traced, flaw, draws[0]):
            return fault
        for again in flaws(draws[: 2 * _REAL_LINES]):
            return _of_the_model(traced, again, draws[0]) or _of_precision(joint, again)
    return ""


def _of_the_model(traced: TracedModel, flaw: Flaw, draw: np.ndarray) -> str:
    """Empty if the model is smooth as it is written."""
    if _site_at_edge(traced.joint, flaw.start):
        return ""
    if _takes_a_step(traced.joint, flaw) or flaw.is_jump and traced.obstacle:
        return (
            f"the density jumps as site {flaw.site!r} moves, which no gradient shows, so the "
            "answer ignores it. Replace the comparison or rounding with a steep sigmoid, or make "
            "the site discrete and enumerate it"
        )
    if flaw.is_jump or not traced.branches:  # a replay loses no gradient
        return ""
    check_slopes(traced.joint, draw)
    return (
        f"the gradient in site {flaw.site!r} misses part of the density's change. Look for "
        ".detach(), .item(), NumPy or an approximate derivative"
    )


def _of_precision(joint: LogJoint, flaw: Flaw) -> str:
    if site := _site_at_edge(joint, flaw.start):
        return (
            f"site {site!r} comes nearer to the edge of its support than float64 can resolve, so "
            "that tail is cut off. Give it a prior with less mass at the edge, or write its "
            "density in terms of its logarithm or logit"
        )
    return (
        f"the density is too coarse to follow as site {flaw.site!r} moves. That is usually lost "
        "precision, as in 1 - p for p near 1: use logits, log1p, expm1 or log_ndtr"
    )


def _site_at_edge(joint: LogJoint, point: np.ndarray) -> str:
    for site in joint.layout:
        free = point[site.coordinates]
        back = site.transform.inv(site.constrain(free)).numpy().ravel()
        if not (np.abs(back - free) <= _LOST_DIGITS).all():
            return site.name
    return ""


def _takes_a_step(joint: LogJoint, flaw: Flaw) -> bool:
    """Whether some comparison or rounding comes out differently at the two ends."""
    before, after = _Steps(), _Steps()
    for steps, point in ((before, flaw.start), (after, flaw.end)):
        with joint.at(point, gradient=False) as flat, steps:
            try:
                joint.run(flat)
            except FAILURES:
                return False
    same = len(before.results) == len(after.results)
    return not (same and all(map(torch.equal, before.results, after.results)))


class _Steps(DispatchMode):
    """Collects the results of a run that cannot change continuously."""

    def __init__(self) -> None:
        super().__init__()
        self.results: list[torch.Tensor] = []

    def __torch_dispatch__(self, op: Any, types: Any, args: tuple = (), kwargs: Any = None) -> Any:
        result, name = op(*args, **(kwargs or {})), op_name(op).rstrip("_")
        if name in _WRAPS:
            turns = (args[0] - result) / (args[1] if len(args) > 1 else 1)
            self.results.append(turns.round().nan_to_num())
        steps = name in _STEPS or bool(kwargs and kwargs.get("rounding_mode"))
        for part in result if isinstance(result, tuple) else [result]:
            if isinstance(part, torch.Tensor) and part.layout is torch.strided:
                if not ("empty" in name or part.is_complex()):
                    if steps or not part.is_floating_point():
                        self.results.append(part.nan_to_num())
        return result
