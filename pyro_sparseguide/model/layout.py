"""Where each latent site lies in the flat, unconstrained vector."""

import difflib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.distributions import Transform, biject_to, transforms

from ..errors import name_sites

_SAME_SUPPORT = 1e-4, 1e-6  # relative and absolute; one model's bounds may be in either dtype


class Plate(NamedTuple):
    """A vectorised plate, at its full size."""

    name: str
    dim: int
    size: int


@dataclass(frozen=True, eq=False)
class Site:
    """A latent site, whose unconstrained coordinates are those from ``start`` on."""

    name: str
    shape: tuple[int, ...]
    event_dim: int
    support: Any
    plates: tuple[Plate, ...]
    start: int
    #: The dtype in which the model takes the site, if it is not the layout's.
    dtype: torch.dtype | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def transform(self) -> Transform:
        return biject_to(self.support)

    @cached_property
    def is_real(self) -> bool:
        return self._innermost() == transforms.identity_transform

    @property
    def is_elementwise(self) -> bool:
        return self._innermost().domain.event_dim == 0

    @property
    def is_logarithmic(self) -> bool:
        """Whether each coordinate is a logarithm or a logit, and so has no units."""
        inner, kinds = self._innermost(), (transforms.ExpTransform, transforms.SigmoidTransform)
        parts = getattr(inner, "parts", [inner])
        return self.is_elementwise and any(isinstance(part, kinds) for part in parts)

    @property
    def is_bounded(self) -> bool:
        """Whether each coordinate is a logit."""
        parts = getattr(inner := self._innermost(), "parts", [inner])
        return any(isinstance(part, transforms.SigmoidTransform) for part in parts)

    @cached_property
    def free_shape(self) -> tuple[int, ...]:
        """The shape in unconstrained space."""
        return tuple(self.transform.inverse_shape(self.shape))

    @property
    def batch_rank(self) -> int:
        return len(self.shape) - self.event_dim

    @property
    def size(self) -> int:
        return prod(self.free_shape)

    @property
    def coordinates(self) -> np.ndarray:
        return np.arange(self.start, self.start + self.size)

    def constrain(self, free: np.ndarray) -> torch.Tensor:
        """From shape ``(..., size)`` to constrained values of shape ``(..., *shape)``."""
        return self.transform(torch.from_numpy(free).reshape(free.shape[:-1] + self.free_shape))

    def plate_index(self, plate: Plate) -> np.ndarray:
        """For each coordinate, the element of the plate that it belongs to."""
        after = len(self.free_shape) - self.batch_rank - plate.dim - 1
        index = np.arange(plate.size).reshape(-1, *[1] * after)
        return np.broadcast_to(index, self.free_shape).ravel()

    def _innermost(self) -> Transform:
        transform = self.transform
        while isinstance(transform, transforms.IndependentTransform):
            transform = transform.base_transform
        return transform


class Layout:
    """The sites, end to end in the model's order, and the widest of their dtypes."""

    def __init__(self, sites: Iterable[Site], dtype: torch.dtype) -> None:
        self.sites, self.dtype = {site.name: site for site in sites}, dtype
        self.sizes = [(site.name, site.size) for site in self]
        self.dim = sum(size for _, size in self.sizes)

    def __iter__(self) -> Iterator[Site]:
        return iter(self.sites.values())

    def __getitem__(self, name: str) -> Site:
        if name not in self.sites:
            raise self.unknown(name)
        return self.sites[name]

    def unknown(self, name: str, others: Iterable[str] = ()) -> ValueError:
        """The error for a name that is neither a latent site's nor one of the ``others``."""
        names = [*self.sites, *others]
        close = difflib.get_close_matches(str(name), names, 1)
        hint = f"Did you mean {close[0]!r}?" if close else f"It has {name_sites(names)}."
        return ValueError(f"The fit has no latent site {name!r}. {hint}")

    def logarithms(self) -> np.ndarray:
        """The coordinates of the logarithmic sites."""
        chosen = (site.coordinates for site in self if site.is_logarithmic)
        return np.concatenate([np.empty(0, int), *chosen])

    def unbounded(self) -> np.ndarray:
        """A mask of the coordinates whose support is the real line."""
        return np.concatenate([np.full(site.size, site.is_real) for site in self])

    def split(self, flat: torch.Tensor) -> Iterator[tuple[Site, torch.Tensor]]:
        """Each site with its piece of the last dimension, still flat."""
        return zip(self, flat.split([size for _, size in self.sizes], -1))

    def constrain(self, flat: np.ndarray, dtype: Any = None) -> dict[str, torch.Tensor]:
        """:param dtype: if not each site's own."""
        return {
            site.name: site.constrain(flat[..., site.start : site.start + site.size]).to(
                dtype or site.dtype or self.dtype, copy=True
            )
            for site in self
        }

    def check_shapes(self, shapes: dict[str, tuple], extra_allowed: bool = False) -> None:
        """Refuse a run of the model whose latent sites are not these."""
        for site in self:
            if shapes.get(site.name, site.shape) != site.shape:
                raise ValueError(
                    f"Site {site.name!r} has shape {shapes[site.name]} in this call of the model, "
                    f"but the guide was built for shape {site.shape}. Build a new guide for the "
                    "new size. To predict for new rows or groups, pass "
                    f"resample=[{site.name!r}]; give further time steps a site of their own."
                )
        missing = [name for name in self.sites if name not in shapes]
        extra = [] if extra_allowed else [name for name in shapes if name not in self.sites]
        if missing or extra:
            changes = [f"lacks {name_sites(missing)}"] * bool(missing)
            changes += [f"has new latent {name_sites(extra)}"] * bool(extra)
            raise ValueError(
                f"The model does not match the guide: it {' and '.join(changes)}. A guide serves "
                "one fixed set of latent sites; use the original model or build a new guide."
            )

    def check_same(self, other: "Layout") -> None:
        """Refuse a layout in which the same flat vector would mean something else."""
        self.check_shapes({site.name: site.shape for site in other})
        for site in self:
            twin = other[site.name]
            probe = np.linspace(-1, 1, site.size)
            if (twin.start, twin.size) != (site.start, site.size) or not torch.allclose(
                site.constrain(probe), twin.constrain(probe), *_SAME_SUPPORT
            ):
                raise ValueError(
                    f"The model does not match the guide: site {site.name!r} has another support "
                    f"({twin.support}, not {site.support}) or another place among the sites. "
                    "Use the original model or build a new guide."
                )
