"""Whether a replay is still the model, where the fit now is and where the replay has failed."""

from contextlib import suppress

import numpy as np

from ....graph.density import CompiledDensity
from ....upstream.of_pyro import validates_by_default
from ...density.log_joint import FAILURES, LogJoint, Reference
from ...density.tracing import TracedModel
from ..at_trace.agreement import agrees

CATCHES = "it goes on where its trace fails, as by catching an error"
HIDES = "where the fit arrives, it computes something that its trace does not show"
#: A few draws this much wider meet what a tenth of the real ones would.
STRETCH = 2.5

_OFF = 1e-3  # nats by which the replay may differ from Pyro without moving the answer
_NOISY, _NOISE_RUNS = 0.5, 4  # nats of SD over so many runs; more noise biases and stalls chains
_REMOTE = 10.0  # nats below the centre, for each coordinate and five more: no draw goes there


def find_obstacle(traced: TracedModel, expected: Reference) -> str:
    """Why the replay is not the model at a point; empty if it is.

    Where Pyro overflows, the replay's algebra may do better, so nothing is asked of it.
    """
    if traced.obstacle or not np.isfinite(expected.value):
        return ""
    if expected.gradient is not None and not np.isfinite(expected.gradient).all():
        expected = expected._replace(gradient=None)
    joint = traced.joint
    value, gradient = traced.density.value_and_gradient(expected.point[None])
    if agrees(joint, expected, value[0], gradient[0], _OFF):
        return ""
    if not abs(joint.repeatable(expected.point, False)[0] - expected.value) <= _OFF:
        joint.validated = True  # the error that it catches is that of Pyro's validation
    return HIDES if np.isfinite(value[0]) and not joint.validated else CATCHES


def find_caught(traced: TracedModel, centre: np.ndarray) -> np.ndarray | None:
    """One of the points at which the replay has lately failed, if the model does not."""
    density = traced.density
    if traced.changed and isinstance(density, CompiledDensity):
        change, other, _ = traced.changed
        density.failures.extend(map(change.to_model, other.failures))
        other.failures.clear()
    if not (isinstance(density, CompiledDensity) and density.failures):
        return None
    points = list(density.failures)
    floor = density.value(centre[None])[0] - _REMOTE * (len(centre) + 5)
    density.failures.clear()
    return next((point for point in points if run_at(traced.joint, point).value > floor), None)


def describe_noise(traced: TracedModel, point: np.ndarray) -> str:
    """Empty unless runs at one point differ so much that no chain could accept or reject."""
    if not traced.obstacle:
        return ""
    joint, totals = traced.joint, dict[tuple[str, int], list[float]]()
    for _ in range(_NOISE_RUNS):
        with suppress(*FAILURES):
            for place, (name, term) in enumerate(joint.run_once(point).terms):
                totals.setdefault((name, place), []).append(term.sum().item())
    spreads = {key: np.std(values) for key, values in totals.items()}
    if not np.linalg.norm(list(spreads.values())) > _NOISY:
        return ""
    worst = max(spreads, key=spreads.__getitem__)
    return (
        f"the density of site {worst[0]!r} changes from run to run, as with a batch or dropout "
        "that the model draws itself. Pass all the data, and call module.eval()"
    )


def run_at(joint: LogJoint, point: np.ndarray) -> Reference:
    """What Pyro gives, with validation if that is on; ``nan`` if it refuses."""
    try:
        value = joint.run_once(point, validate=validates_by_default()).value.item()
    except (*FAILURES, IndexError):
        value = np.nan
    return Reference(point, value, None)
