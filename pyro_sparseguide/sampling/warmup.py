"""Adapt an ensemble until it has found the posterior's extent."""

from collections.abc import Callable

import numpy as np

from .ensemble import Ensemble

_LEAST_DRAWS = 48  # in the first window, over all chains
_GROWTH = 1.25
_SETTLED_SHIFT = 0.5  # SDs between windows; less is within their noise
_SETTLED_METRIC = 1.4
_STICKY = 0.6  # a lag-one autocorrelation that calls for longer trajectories
_NODES_PER_SCALE = 2  # in one window, since the next may find the chains elsewhere


def warm_up(ensemble: Ensemble, exhausted: Callable[[], bool], least_windows: int = 3) -> bool:
    """Adapt in growing windows. False if the budget is ``exhausted`` before they agree."""
    space, hmc = ensemble.space, ensemble.hmc
    ensemble.sweep(learning=True, lenient=True)
    length, window = float(np.clip(_LEAST_DRAWS / ensemble.chains, 2, 6)), 0
    watched = space.watched[~np.isin(space.watched, ensemble.scales)]
    while not exhausted():
        window += 1
        del ensemble.recent[: -round(length)]
        path = [ensemble.state.points[:, watched]]
        while len(path) <= round(length) and not exhausted():
            ensemble.sweep(learning=True)
            path.append(ensemble.state.points[:, watched])
        moved = ensemble.adapt(_NODES_PER_SCALE * len(ensemble.scales))
        rescaled = hmc.metric.learn()
        if rescaled > _SETTLED_METRIC:
            hmc.retune()
        elif window > 1 and _persistence(np.array(path)) > _STICKY:
            hmc.lengthen()
        if moved < _SETTLED_SHIFT and rescaled < _SETTLED_METRIC and window >= least_windows:
            return True
        length *= _GROWTH
    return False


def _persistence(path: np.ndarray) -> float:
    """The highest lag-one autocorrelation, for shape ``(sweeps, chains, coordinates)``."""
    steps = (np.diff(path, axis=0) ** 2).mean((0, 1))
    return float(np.nan_to_num(1 - steps / (2 * path.var((0, 1)))).max(initial=0))
