"""Whether the density is smooth. If not, the cause is a jump, rounding or a lost gradient."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from ....graph.density import Density
from ....graph.record.nodes import op_name
from ....upstream.of_torch import DispatchMode
from ...density.log_joint import FAILURES, LogJoint
from ...density.tracing import TracedModel
from ..at_trace.differences import check_slopes

_PIECES = 7  # of a line, each with its midpoint, so that the points fill two batches of eight
_DEPTH = 6  # times that a line is cut
_CONFIRMATIONS = 4  # further cuts of what looks like a jump; a square root's error falls 50-fold
_KEPT_BY_A_JUMP = 0.2  # not all of it, as the piece may have held several jumps
_MATTERS = 0.1  # nats over the whole line; less moves the answer by a few hundredths of an SD
_LEAST_JUMP = 1e-4  # nats; less may be the rounding of an ill-conditioned model
_ONE_PIECE = 0.9  # of the error, which a jump puts in one piece and noise spreads over all
_ROUNDING = 1e-13  # of a value's size: a few hundred times float64's last digit

#: Operations whose results are real numbers, yet move only in steps.
_STEPS = {"floor", "ceil", "round", "trunc", "sign", "sgn", "floor_divide", "heaviside"}
#: Operations that follow their first argument, but for a jump now and then.
_WRAPS = {"remainder", "fmod", "frac"}
_LOST_DIGITS = 1e-6  # by which a coordinate returns changed from its support, only at its very edge
_REAL_LINES = 4  # between real draws, on which lost precision must show again to count


class Flaw(NamedTuple):
    """A place where the gradient does not account for the density's change."""

    site: str
    is_jump: bool
    #: The ends of a very short line that holds it.
    start: np.ndarray
    end: np.ndarray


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


def find_flaw(
    density: Density, names: Sequence[tuple[str, int]], start: np.ndarray, end: np.ndarray
) -> Flaw | None:
    """Cut a line finer and finer where the gradient does not account for the change along it.

    The error of a smooth stretch or a kink soon vanishes, that of a lost gradient shrinks only
    with the length, and that of a jump stays.
    """
    for depth in range(_DEPTH):
        errors, rounding, (start, end) = _cut(density, start, end)
        sizes = np.abs(errors)
        if sizes.sum() < _MATTERS / _PIECES**depth + rounding:
            return None
    steady = np.ptp(errors) < sizes.max() / 2
    if not steady and sizes.max() < max(_LEAST_JUMP, _ONE_PIECE * sizes.sum()):
        return None  # noise
    # That of a cusp fades, if slowly, and so does that of a stretch which is merely steep.
    piece, least = (start, end), _KEPT_BY_A_JUMP * sizes.max()
    for _ in range(1 if steady else _CONFIRMATIONS):
        errors, rounding, piece = _cut(density, *piece)
        if np.abs(errors).sum() < least + rounding:
            return None
    return Flaw(_blame(density, names, start, end), not steady, start, end)


def _cut(
    density: Density, start: np.ndarray, end: np.ndarray
) -> tuple[np.ndarray, float, tuple[np.ndarray, np.ndarray]]:
    """What Simpson's rule misses on each piece of a line, the rounding, and the worst piece."""
    step = (end - start) / (2 * _PIECES)
    values, slopes, sizes = np.empty((3, 2 * _PIECES + 1))
    for counts in np.array_split(np.arange(2 * _PIECES + 1), 2):
        points = np.multiply.outer(counts.astype(float), step)
        points += start
        values[counts], gradients = density.value_and_gradient(points)
        slopes[counts] = np.einsum("ij,j->i", gradients, step)
        points *= gradients  # what the rounding of the point itself is multiplied by
        sizes[counts] = np.abs(values[counts]) + np.abs(points, out=points).max(1)
        del points, gradients
    simpson = (slopes[:-2:2] + 4 * slopes[1::2] + slopes[2::2]) / 3
    errors = np.nan_to_num(values[2::2] - values[:-2:2] - simpson, posinf=0.0, neginf=0.0)
    first = start + 2 * np.abs(errors).argmax() * step
    return errors, _ROUNDING * sizes[np.isfinite(sizes)].max(initial=0), (first, first + 2 * step)


def _blame(
    density: Density, names: Sequence[tuple[str, int]], start: np.ndarray, end: np.ndarray
) -> str:
    """Move half of the sites, and follow the half that holds the error."""
    ends, first, last = np.cumsum([0] + [size for _, size in names]), 0, len(names)
    while last - first > 1:
        middle = (first + last) // 2
        between = start.copy()
        between[ends[first] : ends[middle]] = end[ends[first] : ends[middle]]
        points = np.stack([start, between, end])
        values, gradients = density.value_and_gradient(points)
        rises = ((gradients[1:] + gradients[:-1]) / 2 * np.diff(points, axis=0)).sum(1)
        errors = np.abs(np.diff(values) - rises)
        if errors[0] > errors[1]:
            end, last = between, middle
        else:
            start, first = between, middle
    return names[first][0]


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
