"""A quick look at a tape, so that a model without long sums is spared the search."""

import numpy as np

from ..compile.factoring import LONG
from ..compile.rolling import Rolled
from ..tape import Op, computed_operands, is_constant, spell

_FRESH = 6  # operations between a latent and where it joins a recursion


def may_hold_sums(tape: Rolled, dim: int) -> bool:
    """Whether there may be a long sum or recursion with a latent of its own in each term."""
    computed = _computed(tape)
    near, steps = {0: 0}, {0: 0}  # the affine operations from the latents; and the longest chain
    for k in sorted(computed - {0}):
        op = tape.ops[k]
        owners = [tape.owners(x) for x in op.operands]
        steps[k] = max((steps.get(j, 0) for some in owners for j in some), default=0)
        distances = [near[j] for s in _own_slots(op) for j in owners[s] if j in near]
        if not distances:
            continue
        near[k] = min(distances) + 1
        steps[k] += near[k] <= _FRESH and op.count * LONG <= dim
        if steps[k] >= LONG or is_long_sum(op, dim):
            return True
    return False


def is_long_sum(op: Op, dim: int) -> bool:
    """With more terms than there are latents, its rows must share some, and stay dense."""
    if op.kind != "sum" or not LONG <= op.count <= dim:
        return False
    return bool(np.bincount(spell(op.detail, op.count)).max() >= LONG)


def _computed(tape: Rolled) -> set[int]:
    found = {k for k, op in enumerate(tape.ops) if op.weight is not None}
    for k in reversed(range(len(tape.ops))):
        if k in found:
            found.update(*map(tape.owners, computed_operands(tape.ops[k])))
    return found


def _own_slots(op: Op) -> list[int]:
    """The operands in which an operation is affine, and of which each element has its own."""
    if op.kind not in ("fma", "sum"):
        return []
    a, b = op.operands[0], op.operands[op.kind == "fma"]
    square = op.kind == "fma" and type(a) is type(b) is not np.ndarray and a == b
    return [
        slot
        for slot, x in enumerate(op.operands)
        if not (is_constant(x) or square and slot < 2 or type(x) is int and op.count > 1)
    ]
