"""Keep a non-centred recursion non-centred: let ``(state - level) / scale`` be the coordinate.

A Gaussian in the states themselves would hold the scale to the spread of their steps, and so be
far too narrow there, unless the data place every state.
"""

import numpy as np
import torch

from ..compile.factoring import LONG
from ..tape import ID
from .chains import Chains
from .formulas import Formula
from .paths import Paths

_SAME = 1e-10  # two values that are this close at a random point are one function


def non_centred(paths: Paths, chains: Chains, eligible: np.ndarray) -> Chains:
    """The chains as they are, unless each state has a common scale and rests at a common level.

    :param eligible: a mask of the coordinates that may be innovations.
    """
    scales, dim = paths.factor[chains.ends], len(eligible)
    if scales.min() < 0 or np.unique(scales, return_counts=True)[1].min() < LONG // 2:
        return chains
    common = np.flatnonzero(paths.is_common).astype(ID)
    formula = Formula.extract(paths.tape, np.append(chains.ends, common), dim)
    if formula is None or not len(common):
        return chains
    point = np.random.default_rng(0).uniform(0.2, 0.8, dim)
    point[eligible & ~paths.is_common[:dim]] = 0
    rests, values = np.split(formula(torch.from_numpy(point)).numpy(), [len(chains.ends)])
    if not rests.any():
        return chains._replace(scales=scales)
    order = np.argsort(values, kind="stable")
    found = order[np.searchsorted(values[order], rests - _SAME).clip(max=len(order) - 1)]
    matched = (np.abs(values[found] - rests) <= _SAME) & (paths.steps[common[found]] < LONG // 2)
    return chains._replace(scales=scales, levels=common[found]) if matched.all() else chains
