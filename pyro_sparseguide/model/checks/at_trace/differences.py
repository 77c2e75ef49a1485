"""Whether autograd's gradient of an untraced model agrees with finite differences."""

from typing import Any

import numpy as np
import torch

from ....seeds import seeded
from ...density.log_joint import FAILURES, LogJoint

_LOST_SHARE = 0.2  # of one term's change, that its gradient misses; approximate gradients pass
_MOST_SITES = 50  # whose slopes are checked one by one; more are checked in as many groups
_GROUPS_IF_LONG = 4  # each costs several runs, which a long loop makes dear
#: For a model in float64, and for one that rounds to float32: steps whose differences stand clear
#: of the rounding, and the relative size of that.
_STEPS, _STEPS_IF_ROUNDED = (1e-4, 1e-5, 1e-6), (1e-2, 3e-3, 1e-3)
_ROUNDING, _ROUNDING_IF_ROUNDED = 1e-11, 1e-5
_CLEAR = 10  # times its noise, below which a term's change hardly counts
_RANDOM = 1e3  # times what two runs at one point differ by, so that a random term never counts


def check_slopes(joint: LogJoint, point: np.ndarray) -> None:
    """Compare an untraced model's gradient with differences, for each latent site and each term."""
    names, rng = joint.names(), np.random.default_rng(0)
    ends = np.cumsum([0] + [size for _, size in names])
    steps = _STEPS_IF_ROUNDED if joint.rounded else _STEPS

    def culprit(group: np.ndarray) -> str:
        """A term's site, if its slope is wrong at every step; a kink or a jump spoils only some."""
        where, found = slice(ends[group[0]], ends[group[-1] + 1]), ""
        for step in steps:
            move = np.zeros(len(point))
            move[where] = step * rng.standard_normal(where.stop - where.start)
            if not (found := _wrong_term(joint, point, move, rng)):
                break
        return found

    parts = _GROUPS_IF_LONG if joint.is_long else _MOST_SITES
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
        above, below, again = (_terms(joint, point + k * move) for k in (1, -1, 0))
        with joint.at(point) as flat, seeded(0):
            terms = joint.run(flat, elementwise=True).terms
            values = torch.cat([term.double().flatten() for _, term in terms])
            if not above.shape == below.shape == again.shape == values.shape:
                return ""
            centre, rise = values.detach(), (above - below) / 2
            noise = (_ROUNDING_IF_ROUNDED if joint.rounded else _ROUNDING) * (1 + centre.abs())
            noise += (above + below - 2 * centre).abs() + _RANDOM * (again - centre).abs()
            signs = torch.from_numpy(rng.choice([-1.0, 1.0], len(rise)))
            weights = (signs / (rise.abs() + _CLEAR * noise)).nan_to_num(0.0)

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
    with seeded(0):
        terms = joint.run_once(point, elementwise=True).terms
    return torch.cat([term.double().flatten() for _, term in terms])
