"""Whether a replay, and a gradient, are those of the model as Pyro runs it.

Runs are in float64, so the tolerances are near its rounding and do not hide a term among many.
"""

from typing import Any

import numpy as np

from ....seeds import seeded
from ...density.log_joint import LogJoint, Reference

_CLOSE = 1e-6  # nats, or the share of one slope, by which two orders of arithmetic may differ
_CLOSE_IF_ROUNDED = 1e-3  # the same, for a model that rounds its latents to float32
_NOISES = 30  # times the rounding noise that nudged runs show, so that it is never exceeded
_NUDGE, _NUDGE_IF_ROUNDED = 1e-10, 1e-4  # changes the last digits, and is too short to curve
_LEAST_NOISE = 1e-14  # relative; nudged runs can agree to the last digit by luck
_REPEATS = 1e-12  # relative; two runs at one point may still add their terms in another order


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
    step, rng = _NUDGE_IF_ROUNDED if joint.rounded else _NUDGE, np.random.default_rng(0)
    for _ in range(2):
        nudge = step * (1 + np.abs(expected.point)) * rng.standard_normal(len(expected.point))
        sides = (joint.repeatable(expected.point + k * nudge, len(wanted) > 1) for k in (1, -1))
        both = sum(np.append(v, g if len(wanted) > 1 else []) for v, g in sides)
        noise = np.fmax(np.abs(both - 2 * wanted), _LEAST_NOISE * np.abs(wanted))
        allowed = np.fmax(allowed, _NOISES * noise)
    return bool(np.all(error <= allowed))


def _repeats(joint: LogJoint, expected: Reference) -> bool:
    again = joint.repeatable(expected.point, False)[0]
    return abs(again - expected.value) <= _CLOSE + _REPEATS * abs(expected.value)


def check_unchanged(joint: LogJoint) -> None:
    """Make a model give the density that it gave during the fit, or refuse to run it."""
    if _repeats(joint, joint.expected):
        return
    if (kept := joint.snapshot) and not kept.thorough:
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
