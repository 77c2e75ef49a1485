"""Leave a model's buffers where training by real runs would have left them.

A replay updates no running mean, and a run in float64 updates only a copy of one.
"""

import numpy as np

from ...seeds import seeded
from ..density.log_joint import LogJoint
from .checkpoints import Checkpoint

_MOST_RUNS, _MOST_LONG_RUNS = 1000, 10  # enough for a momentum of 0.01; and for a dear model
_MATTERS = 0.1  # nats by which settled buffers may move the density before the answer is in doubt


def settle_buffers(joint: LogJoint, point: np.ndarray, start: Checkpoint) -> str:
    """Wind back to the ``start`` of the fit, and run the model at its answer until nothing moves.

    Returns why the answer is not to be trusted, if the density has moved with them.
    """
    if not start.updated():
        return ""
    fitted = joint.repeatable(point, False)[0]
    start.rewind_buffers()
    with seeded(0):
        for _ in range(_MOST_LONG_RUNS if joint.is_long else _MOST_RUNS):
            before = start.again()
            joint.run_once(point, native=True)
            if before.has_settled():
                break
    settled = start.again()
    change = joint.repeatable(point, False)[0] - fitted
    settled.rewind_buffers()
    joint.expect(joint.probe)
    settled.rewind_buffers()
    if abs(change) <= _MATTERS:
        return ""
    return (
        "the model's density depends on tensors that its own runs update, and it moved by "
        f"{change:.3g} nats as they settled. Freeze them, as with module.eval(), or train with "
        "NaturalSVI, which updates them once in each step"
    )
