"""Draw only the groups in a minibatch, given the globals.

With the subsampled groups eliminated first, the factor is a chain of conditionals: globals, then
each group given them. Leaving out other groups' columns therefore leaves an exact marginal.
"""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pyro
import torch
from pyro import poutine

from ..errors import name_sites
from ..linalg.pattern import Pattern
from ..model.layout import Layout
from ..model.running import Call, covers_plate
from ..structure.sparsity import sites_of


def created_plates(guide: Any, call: Call) -> list:
    """What the guide's ``create_plates`` gives for a call, unseen by outer handlers."""
    if guide.create_plates is None:
        return []
    with poutine.block():
        created = guide.create_plates(*call.args, **call.kwargs)
    return [created] if isinstance(created, pyro.plate) else list(created)


def is_subsampled(plate: Any) -> bool:
    """Whether a ``pyro.plate`` covers anything but all of its elements in order."""
    if plate.subsample_size != plate.size:
        return True
    if torch.jit.is_tracing() or plate.size < 0:  # a plate without a size has no indices
        return False
    return not covers_plate(plate.indices, plate.size)


def elimination_stages(layout: Layout, plates: Collection[str]) -> np.ndarray:
    """Sites within more of the subsampled plates come first."""
    depths = [-sum(plate.name in plates for plate in site.plates) for site in layout]
    return np.repeat(depths, [site.size for site in layout])


def check_separable(layout: Layout, pattern: Pattern, plates: Collection[str]) -> None:
    """A coordinate may be conditioned only on its own element of a subsampled plate."""
    if not plates:
        return
    children, parents = pattern.order[pattern.columns], pattern.row_coordinates
    for name in plates:
        element = np.full(layout.dim, -1)
        for site in layout:
            for plate in site.plates:
                if plate.name == name:
                    element[site.coordinates] = site.plate_index(plate)
        tied = (element[parents] >= 0) & (element[parents] != element[children])
        if tied.any():
            names = sites_of(layout.sizes, np.append(parents[tied], children[tied]))
            raise ValueError(
                f"Plate {name!r} cannot be subsampled, because its elements are coupled through "
                f"{name_sites(names)}, or it was not subsampled when the guide was built. Use the "
                "whole plate, or subsample a plate over the rows of data instead."
            )


class Minibatch:
    """The coordinates that the plates' present indices choose, and the factor on them."""

    def __init__(self, layout: Layout, pattern: Pattern, plates: Mapping[str, Any]) -> None:
        self.picks: dict[str, np.ndarray] = {}
        scales = []
        for site in layout:
            axes, scale = [np.arange(size) for size in site.free_shape], 1.0
            for plate in site.plates:
                if plate.name in plates:
                    indices = np.asarray(plates[plate.name].indices) % plate.size
                    axes[site.batch_rank + plate.dim] = indices
                    scale *= plate.size / len(indices)
            within = np.ravel_multi_index(np.ix_(*axes), site.free_shape) if axes else 0
            self.picks[site.name] = np.asarray(site.start + within)
            scales.append(np.full(np.size(within), scale))
        picked = np.concatenate([pick.ravel() for pick in self.picks.values()])
        self.coordinates, places = np.unique(picked, return_inverse=True)
        #: How many times each coordinate's conditional density counts.
        self.weights = np.bincount(places, np.concatenate(scales))
        self.pattern, self.entries = pattern.restrict(self.coordinates)

    def take(self, name: str, latent: torch.Tensor) -> tuple[torch.Tensor, tuple[int, ...]]:
        """A site's piece of a draw, flat, and its shape."""
        places = np.searchsorted(self.coordinates, self.picks[name].ravel())
        return latent.index_select(-1, torch.from_numpy(places)), self.picks[name].shape
