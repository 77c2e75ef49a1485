"""Whether a fitted latent that belongs to one row is about to be used for another.

Rows have no names, so two runs at one point are compared: on the fitted data, and on the new.
"""

import re
import warnings
from collections.abc import Callable, Collection
from functools import cached_property
from typing import Any

import numpy as np
import torch
from pyro.distributions import Delta

from ...errors import AccuracyWarning, name_sites
from ...seeds import seeded
from ...upstream.of_pyro import validation
from ..checks.at_start.shapes import check_shape
from ..density.terms import elementwise_log_prob, innermost, unwrap
from ..layout import Layout, Site
from ..prototype import Prototype
from ..running import Substitute, sample_sites

#: What ``obs_mask`` appends to a site's name, for its missing values and for the others.
IMPUTED, SEEN = "_unobserved", "_observed"
_NUDGE = 0.1  # of an unconstrained coordinate; at zero, a covariate could change unseen
_SAME_TERMS = 1e-5, 1e-6  # relative and absolute; float32's rounding changes a term by less

Sites = dict[str, dict[str, Any]]


def check_sizes(layout: Layout, prototype: Prototype, kept: list[str]) -> None:
    shapes = {site.name: site.shape for site in prototype.layout}
    Layout((layout[name] for name in kept), layout.dtype).check_shapes(shapes, extra_allowed=True)


class Rows:
    """The runs of a model near the centre of its fit.

    :param fitted: gives a context in which the model is as it was fitted, with its first run.
    """

    def __init__(self, layout: Layout, centre: np.ndarray, fitted: Callable) -> None:
        self._layout, self._fitted = layout, fitted
        self._point = centre + _NUDGE * np.random.default_rng(0).standard_normal(len(centre))

    def keep(self, prototype: Prototype, kept: list[str], padded: bool) -> list[str]:
        """Check a call with new arguments, and return the sites that take their fitted draws.

        :param padded: whether the fit had latent elements that were masked and unused.
        """
        shapes = {site.name: site.shape for site in prototype.layout}
        gone = {n for n in kept if n.endswith(IMPUTED) and shapes.get(n) != self._layout[n].shape}
        kept = [name for name in kept if name not in gone]
        check_sizes(self._layout, prototype, kept)
        for site in sample_sites(prototype.trace):
            try:
                check_shape(site)
            except ValueError:  # a site that is now drawn may have passed in the fit, with its data
                before = None if site["is_observed"] else (self._old or {}).get(site["name"])
                if not before or before["value"].dim() != site["value"].dim():
                    raise
        reused = self._reused(prototype, kept, None)
        if (reused or padded) and self._old:
            reused = self._reused(prototype, kept, self._old)
        if names := [name for name in reused if not name.endswith(IMPUTED)]:
            why = "these arguments give others" if self._old else "its data are not here to compare"
            warnings.warn(
                f"The fit holds {name_sites(names)} for its own rows, and {why}. The fitted values "
                "are used in their order, which is right only if the rows stand for the same "
                "units. For new ones pass resample=[...] with those names, to draw them from their "
                "priors.",
                AccuracyWarning,
                stacklevel=2,
            )
        return [name for name in kept if name in names or name not in reused]

    @cached_property
    def _old(self) -> Sites | None:
        """A run on the fitted data, unless they are lost or altered."""
        try:
            with self._fitted() as prototype:
                return self._run(prototype, {})
        except (ValueError, RuntimeError, LookupError, OSError):
            return None

    def _run(self, prototype: Prototype, like: Sites, moved: np.ndarray | None = None) -> Sites:
        """:param like: a run whose values the sites that are not fitted repeat, where they can."""
        point = self._point.copy()
        point[moved if moved is not None else []] += _NUDGE
        known = {name: site["value"] for name, site in like.items()} | self._layout.constrain(point)
        values = {
            site["name"]: value if value.shape == site["value"].shape else site["value"]
            for site in sample_sites(prototype.trace)
            for value in [known.get(site["name"], site["value"])]
        }
        with seeded(0), torch.no_grad():
            return {s["name"]: s for s in sample_sites(prototype.call.run(Substitute(values)))}

    def _reused(self, prototype: Prototype, kept: Collection[str], old: Sites | None) -> list[str]:
        """Those of the ``kept`` sites that were fitted to rows which this call does not have.

        :param old: a run on the fitted data. Without one, all rows are taken to be new.
        """
        new = self._run(prototype, old or {})
        others = [name for name in new if name not in self._layout.sites]
        others = [name for name in others if old is None or name in old]
        terms = {name: _terms(new[name]) for name in (*others, *kept)}
        changed = {n for n in terms if old is None or n not in old or _differ(terms[n], old[n])}
        by_step: dict[tuple, list[str]] = {}
        for name in others:
            if not _rows(new[name]):
                by_step.setdefault(_step(name), []).append(name)
        arrays = [name for name in others if _rows(new[name])]

        def is_reused(site: Site) -> bool:
            own = site.name in changed
            if old and site.name in old and _is_unmasked(old[site.name], new[site.name]):
                return True
            if site.name.endswith(IMPUTED):
                return own or site.name.removesuffix(IMPUTED) + SEEN in changed
            if step := _step(site.name):  # in a Python loop, a row is a site
                mates = by_step.get(step, []) if len(by_step) > 2 else []
                if any(own or name in changed for name in mates):
                    return True
            suspects = (name for name in arrays if own or name in changed)
            return any(
                self._is_per_row(prototype, new, site, new[name], _rows((old or new)[name]))
                for name in suspects
            )

        return [name for name in kept if is_reused(self._layout[name])]

    def _is_per_row(
        self, prototype: Prototype, run: Sites, site: Site, other: dict, fitted: list[tuple]
    ) -> bool:
        """Whether the site has the other's rows, and its last one moves only the other's last.

        :param fitted: the shapes that the other's rows may have had in the fit.
        """
        shape, terms = _squeezed(site.shape), _terms(other)
        for rows in _rows(other):
            count = int(np.prod(rows))
            if shape[: len(rows)] != rows or site.size % count or rows not in fitted:
                continue
            table = terms.reshape(count, -1) if terms.numel() % count == 0 else terms.view(1, -1)
            last = int(table.nan_to_num().any(1).nonzero()[-1:].sum()) - len(table)
            moved = self._run(prototype, run, site.coordinates.reshape(count, -1)[last])
            after = _terms(moved[other["name"]]).reshape(table.shape)
            felt = ~torch.isclose(after, table, 0, 0, equal_nan=True).all(1)
            if felt[last] and felt.sum() == 1:
                return True
        return False


def _rows(site: dict[str, Any]) -> list[tuple[int, ...]]:
    """The shapes that a site's rows may have: its batch, or that with some of its event."""
    shape, event = site["value"].shape, site["fn"].event_dim
    whole = (*site["fn"].batch_shape, *shape[len(shape) - event :])
    shapes = {_squeezed(whole[: len(whole) - k]) for k in range(event + 1)}
    return sorted(rows for rows in shapes if rows and 0 not in rows)


def _squeezed(shape: Any) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)


def _step(name: str) -> tuple[str, ...]:
    return tuple(re.findall(r"\d+", name))


def _terms(site: dict[str, Any]) -> torch.Tensor:
    """What shows a change in a site's rows. Masked ones give zero."""
    if isinstance(innermost(site["fn"]), Delta):
        return site["value"].double()
    with validation(False):
        try:
            return elementwise_log_prob(site | {"is_observed": True}).double()
        except NotImplementedError:  # it can only be drawn from
            return torch.zeros(())


def _differ(terms: torch.Tensor, old: dict[str, Any]) -> bool:
    before = _terms(old)
    if before.shape != terms.shape:
        return True
    counted = (before * terms).nan_to_num() != 0
    return not torch.allclose(terms[counted], before[counted], *_SAME_TERMS)


def _is_unmasked(old: dict[str, Any], new: dict[str, Any]) -> bool:
    """Whether elements now count that were padding in the fit, and so hold nothing."""
    before, now = (unwrap(site["fn"], site["mask"])[1] for site in (old, new))
    if before is None:
        return False
    return bool((~torch.as_tensor(before) & torch.as_tensor(True if now is None else now)).any())
