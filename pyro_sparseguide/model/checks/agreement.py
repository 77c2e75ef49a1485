"""Whether a replay, and a gradient, are those of the model as Pyro runs it.

Runs are in float64, so the tolerances are near its rounding and do not hide a term among many.
"""

from typing import Any

import numpy as np
import torch

from ...seeds import seeded
from ..density.log_joint import FAILURES, LogJoint, Reference

_CLOSE = 1e-6  # nats, or the share of one slope, by which two orders of arithmetic may differ
_CLOSE_IF_ROUNDED = 1e-3  # the same, for a model that rounds its latents to float32
_NOISES = 30  # times the rounding noise that nudged runs show, so that it is never exceeded
_LOST_SHARE = 0.2  # of one term's change, that its gradient misses; approximate gradients pass
_MOST_SITES = 50  # whose slopes are checked one by one; more are checked in as many groups


def agrees(
    joint: LogJoint, expected: Reference, value: Any, gradient: Any = None, nats: float = _CLOSE
) -> bool:
    """Whether a value, and each element of a gradient, are what Pyro gave."""
    close = _CLOSE_IF_ROUNDED if joint.rounded else _CLOSE
    found, wanted, allowed = np.ravel(value), np.ravel(expected.value), np.ravel(max(close, nats))
    if gradient is not None and expected.gradient is not None:
        found, wanted = np.append(found, gradient), np.append(wanted, expected.gradient)
        allowed = np.append(allowed, close * (1 + np.abs(expected.gradient)))
    error = np.abs(found - wanted)
    if np.all(error <= allowed):
        return True
    if not _repeats(joint, expected):
        return False
    # An ill-conditioned model is noisier than that. Second differences over tiny steps show it.
    step, rng = 1e-4 if joint.rounded else 1e-10, np.random.default_rng(0)
    for _ in range(2):
        nudge = step * (1 + np.abs(expected.point)) * rng.standard_normal(len(expected.point))
        sides = (joint.repeatable(expected.point + k * nudge, len(wanted) > 1) for k in (1, -1))
        both = sum(np.append(v, g if len(wanted) > 1 else []) for v, g in sides)
        noise = np.fmax(np.abs(both - 2 * wanted), 1e-14 * np.abs(wanted))
        allowed = np.fmax(allowed, _NOISES * noise)
    return bool(np.all(error <= allowed))


def _repeats(joint: LogJoint, expected: Reference) -> bool:
    again = joint.repeatable(expected.point, False)[0]
    return abs(again - expected.value) <= _CLOSE + 1e-12 * abs(expected.value)


def check_unchanged(joint: LogJoint) -> None:
    """Make a model give the density that it gave during the fit, or refuse to run it."""
    if _repeats(joint, joint.expected):
        return
    if (kept := joint.surroundings) and not kept.thorough:
        kept.thorough = True
        if _repeats(joint, joint.expected):
            return
        kept.thorough = False
    point, value, _ = joint.expected
    now = joint.repeatable(point, False)[0]
    with seeded(1):
        if abs(joint.evaluate(point, False)[0] - now) > 0:
            return  # it is random in itself
    raise ValueError(
        f"The model has changed since it was fitted: its log density at one point was {value:.8g} "
        f"and is now {now:.8g}. Something that it reads, such as a data frame or a file, has been "
        "altered. Put that back, or fit again."
    )


def check_slopes(joint: LogJoint, point: np.ndarray) -> None:
    """Compare an untraced model's gradient with differences, for each latent site and each term."""
    names, rng = joint.names(), np.random.default_rng(0)
    ends = np.cumsum([0] + [size for _, size in names])
    steps = (1e-2, 3e-3, 1e-3) if joint.rounded else (1e-4, 1e-5, 1e-6)

    def culprit(group: np.ndarray) -> str:
        """A term's site, if its slope is wrong at every step; a kink or a jump spoils only some."""
        where, found = slice(ends[group[0]], ends[group[-1] + 1]), ""
        for step in steps:
            move = np.zeros(len(point))
            move[where] = step * rng.standard_normal(where.stop - where.start)
            if not (found := _wrong_term(joint, point, move, rng)):
                break
        return found

    parts = 4 if joint.is_long else _MOST_SITES
    pending = np.array_split(np.arange(len(names)), min(len(names), parts))
    while pending:
        group = pending.pop(0)
        if not (term := culprit(group)):
            continue
        if len(group) > 1:
            pending = np.array_split(group, 2) + pending
            continue
        raise ValueError(
            f"The model's gradient in site {names[group[0]][0]!r} does not match its log density, "
            f"in the terms of site {term!r}. The value probably passes through math, NumPy, "
            "torch.tensor([...]), .item() or .detach(), which lose the gradient. Use torch "
            "operations on it throughout, such as torch.stack."
        )


def _wrong_term(joint: LogJoint, point: np.ndarray, move: np.ndarray, rng: Any) -> str:
    """Each term is weighted by its own change, so one backward pass tests them all equally."""
    try:
        with torch.no_grad():
            above, below, again = (_terms(joint, point + k * move) for k in (1, -1, 0))
        with joint.at(point) as flat, seeded(0):
            terms = joint.run(flat, elementwise=True).terms
            values = torch.cat([term.double().flatten() for _, term in terms])
            if not above.shape == below.shape == again.shape == values.shape:
                return ""
            centre, rise = values.detach(), (above - below) / 2
            noise = (1e-5 if joint.rounded else 1e-11) * (1 + centre.abs())
            noise += (above + below - 2 * centre).abs() + 1e3 * (again - centre).abs()
            signs = torch.from_numpy(rng.choice([-1.0, 1.0], len(rise)))
            weights = (signs / (rise.abs() + 10 * noise)).nan_to_num(0.0)

            def miss(first: int, last: int) -> float:
                w = weights[first:last]
                slope = joint.gradient(w @ values[first:last], flat) @ move
                return abs(slope - float(w @ rise[first:last].nan_to_num(0.0)))

            first, last = 0, len(rise)
            worst = miss(first, last)
            if not worst > _LOST_SHARE and weights.abs() @ rise.abs().nan_to_num(0.0) > 1:
                weights = weights.abs() * rise.sign()  # where random signs made two misses cancel
                worst = miss(first, last)
            while worst > _LOST_SHARE and last - first > 1:
                middle = (first + last) // 2
                halves = (first, middle), (middle, last)
                worst, first, last = max((miss(*half), *half) for half in halves)
    except FAILURES:
        return ""
    owner = np.searchsorted(np.cumsum([term.numel() for _, term in terms]), first, side="right")
    return terms[owner][0] if worst > _LOST_SHARE else ""


def _terms(joint: LogJoint, point: np.ndarray) -> torch.Tensor:
    with joint.at(point, gradient=False) as flat, seeded(0):
        return torch.cat(
            [term.double().flatten() for _, term in joint.run(flat, elementwise=True).terms]
        )
