"""Draws as ArviZ data, for its 0.x and 1.x interfaces."""

import inspect
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from ..model.bound import BoundModel
from ..model.layout import Layout


def to_arviz(
    layout: Layout, bound: BoundModel, free: np.ndarray, log_likelihood: bool, statistics: dict
) -> Any:
    """:param free: unconstrained draws of shape ``(chains, draws, dim)``."""
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ. Install it with: pip install arviz") from error
    taken = {"chain", "draw", *layout.sites}
    groups: dict[str, dict] = {
        "posterior": {name: value.numpy() for name, value in layout.constrain(free).items()},
        "sample_stats": statistics,
    }
    dims, coords = dict[str, list[str]](), dict[str, Any]()
    observed = {}
    if bound.data is not None:
        observed = bound.observations(free.reshape(-1, layout.dim) if log_likelihood else None)
    taken |= set(observed)
    groups |= {"observed_data": {}, "log_likelihood": {}}
    for name, (site, value, counted, terms) in observed.items():
        rank = value.dim() - site["fn"].event_dim
        if counted is not None and not counted.all():  # masked rows are not observations
            if not counted.any():
                continue
            value = value.expand(counted.shape + value.shape[rank:])[counted]
            terms = None if terms is None else terms[:, counted]
            dims[name], coords[f"{name}_row"] = [f"{name}_row"], np.flatnonzero(counted)
        elif value.shape[:rank] == site["fn"].batch_shape:
            frames = [frame for frame in site["cond_indep_stack"] if frame.vectorized]
            dims[name] = _dims(name, value.shape[:rank], frames, taken)
        groups["observed_data"][name] = value.numpy()
        if terms is not None:
            groups["log_likelihood"][name] = terms.numpy().reshape(free.shape[:2] + terms.shape[1:])
    dims |= {s.name: _dims(s.name, s.shape[: s.batch_rank], s.plates, taken) for s in layout}
    groups = {name: group for name, group in groups.items() if group}
    from_dict: Callable = arviz.from_dict
    if "posterior" in inspect.signature(from_dict).parameters:
        return from_dict(**groups, dims=dims, coords=coords)
    return from_dict(groups, dims=dims, coords=coords)


def _dims(name: str, batch: tuple, plates: Any, taken: Collection[str]) -> list[str]:
    """Names for the batch dimensions; ArviZ names the event dimensions itself."""
    known = {p.dim: p.name + "_plate" * (p.name in taken) for p in plates}
    return [known.get(k - len(batch), f"{name}_dim_{k}") for k in range(len(batch))]
