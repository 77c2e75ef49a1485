"""Draws as ArviZ data, for its 0.x and 1.x interfaces."""

import inspect
import warnings
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
import torch

from ..errors import AccuracyWarning
from ..model.bound import BoundModel
from ..model.density.observations import Observed, describe_unread, gather_loops
from ..model.layout import Layout
from ..progress import interruptible


def to_arviz(
    bound: BoundModel, free: np.ndarray, log_likelihood: bool | Sequence[str], statistics: dict
) -> Any:
    """
    :param free: unconstrained draws of shape ``(chains, draws, dim)``.
    :param log_likelihood: whether to export it, or of which sites.
    """
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ. Install it with: pip install arviz") from error
    export = _Export(bound.layout, free, statistics)
    if bound.data is not None:
        flat = free.reshape(-1, bound.layout.dim) if log_likelihood else None
        named = log_likelihood if isinstance(log_likelihood, str | Collection) else None
        observed, unread = interruptible(lambda: bound.observations(flat, named))
        export.add_observations(observed)
        if unread and log_likelihood:
            warnings.warn(describe_unread(unread, "log_likelihood"), AccuracyWarning, stacklevel=3)
    for site in bound.layout:
        export.name_dims(site.name, site.shape[: site.batch_rank], site.plates)
    groups = {name: group for name, group in export.groups.items() if group}
    from_dict: Callable = arviz.from_dict
    if "posterior" in inspect.signature(from_dict).parameters:
        return from_dict(**groups, dims=export.dims, coords=export.coords)
    return from_dict(groups, dims=export.dims, coords=export.coords)


class _Export:
    """ArviZ's groups, dimensions and coordinates, as they are gathered."""

    def __init__(self, layout: Layout, free: np.ndarray, statistics: dict) -> None:
        self._taken, self._draws = {"chain", "draw", *layout.sites}, free.shape[:2]
        self.groups: dict[str, dict] = {
            "posterior": {name: value.numpy() for name, value in layout.constrain(free).items()},
            "sample_stats": statistics,
            "observed_data": {},
            "log_likelihood": {},
        }
        self.dims, self.coords = dict[str, list[str]](), dict[str, Any]()

    def add_observations(self, observed: dict[str, Observed]) -> None:
        """A loop's log likelihood is one array. Its data are also given site by site."""
        self._taken |= set(observed)
        for name, members in gather_loops([each.site for each in observed.values()]).items():
            if members == [name]:
                self._add_site(name, observed[name])
                continue
            for member in members:
                self._add_site(member, observed[member]._replace(log_likelihood=None))
            name += "_observed" * (name in self._taken)
            self._add_rows(name, [observed[member] for member in members])

    def name_dims(self, name: str, batch: tuple, plates: Any) -> None:
        """ArviZ names the event dimensions itself."""
        known = {p.dim: p.name + "_plate" * (p.name in self._taken) for p in plates}
        self.dims[name] = [known.get(k - len(batch), f"{name}_dim_{k}") for k in range(len(batch))]

    def _add_site(self, name: str, observed: Observed) -> None:
        site, value, counted, terms = observed
        if not counted.all():
            return self._add_rows(name, [observed])
        batch = site["fn"].batch_shape
        if site["value"].dim() <= len(batch) + site["fn"].event_dim:
            self.name_dims(name, batch, [f for f in site["cond_indep_stack"] if f.vectorized])
        self._add(name, value, terms)

    def _add_rows(self, name: str, parts: list[Observed]) -> None:
        """The elements that are not masked, along one dimension."""
        rows = np.flatnonzero(torch.cat([part.counted.flatten() for part in parts]))
        if len(rows):
            self.dims[name], self.coords[f"{name}_row"] = [f"{name}_row"], rows
            values = [x[counted] for _, x, counted, _ in parts if x is not None]
            terms = [x[:, counted] for _, _, counted, x in parts if x is not None]
            self._add(
                name, torch.cat(values) if values else None, torch.cat(terms, 1) if terms else None
            )

    def _add(self, name: str, value: torch.Tensor | None, terms: torch.Tensor | None) -> None:
        if value is not None:
            self.groups["observed_data"][name] = value.numpy()
        if terms is not None:
            self.groups["log_likelihood"][name] = terms.numpy().reshape(
                self._draws + terms.shape[1:]
            )
