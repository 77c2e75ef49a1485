"""What one call of ``step`` shows the model: its data, its subsamples and its parameters."""

import zlib
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
import pyro
import torch
from pyro import poutine

from ..errors import name_sites
from ..guide.minibatch import Minibatch, check_separable
from ..guide.sparse_gaussian import core_of
from ..model.enumeration import marginal_terms
from ..model.parameters import ReadParameters
from ..model.running import Call, Substitute, sample_sites, tensors_in
from ..model.terms import site_log_prob
from ..seeds import seeded
from ..upstream.of_pyro import plate_frames, subsamples_chosen_by, validation
from .subsamples import Subsamples


class Batch:
    """The log density of the latents that this step sees, as Pyro computes it.

    :param seed: every run draws the model's own random numbers, such as dropout's, from it.
    """

    def __init__(self, call: Call, guide: Any, subsamples: Subsamples, seed: int) -> None:
        self.call, self.subsamples, self._seed = call, subsamples, seed
        shape = core_of(guide).shape
        self.layout, self.pattern = shape.layout, shape.sparsity.pattern
        plates = _latent_plates(guide, call, subsamples)
        #: Which of the guide's coordinates and entries the step sees, and what each counts for.
        self.coordinates: np.ndarray | slice = slice(None)
        self.entries: np.ndarray | slice = slice(None)

        self._minibatch = None
        if plates:
            if frozenset(plates) not in shape.separable:
                check_separable(self.layout, self.pattern, plates)
                shape.separable.add(frozenset(plates))
            self._minibatch = part = Minibatch(self.layout, self.pattern, plates)
            self.coordinates, self.entries = part.coordinates, part.entries
            self.pattern = part.pattern
        self.weights = self._minibatch.weights if self._minibatch else np.ones(self.pattern.dim)
        self.nesting: int | None = None  # of the plates, if some site is enumerated

    def look(self, point: np.ndarray, adopt: bool = True) -> "Sight":
        """The first run of the step.

        :param adopt: whether a module's own weights replace others in the store.
        """
        reader = ReadParameters(adopt)
        with torch.no_grad():
            trace = self._run(self._constrain(torch.from_numpy(point))[0], reader)
            sites = list(sample_sites(trace))
            free = [s for s in sites if not s["is_observed"] and s["name"] not in self.layout.sites]
            if strays := [s["name"] for s in free if s["infer"].get("enumerate") != "parallel"]:
                raise ValueError(
                    f"The guide does not cover latent {name_sites(strays)}. NaturalSVI needs one "
                    "AutoSparseGaussian for the whole model; train other guides with SVI."
                )
            if free:
                frames = [f for site in sites for f in site["cond_indep_stack"] if f.vectorized]
                self.nesting = max((-frame.dim for frame in frames), default=0)
                trace = self._run(self._constrain(torch.from_numpy(point))[0])
            scale = max(float(torch.as_tensor(site["scale"]).max()) for site in sites)
            return Sight(self._terms(trace), reader.learned, scale, self.call)

    def log_density(self, point: torch.Tensor) -> torch.Tensor:
        values, volumes = self._constrain(point)
        terms = volumes + [term for _, term in self._terms(self._run(values))]
        return torch.stack([term.sum(dtype=torch.float64) for term in terms]).sum()

    def _constrain(self, point: torch.Tensor) -> tuple[dict, list[torch.Tensor]]:
        values, volumes = {}, []
        whole = {} if self._minibatch else dict(self.layout.split(point))
        for site in self.layout:
            piece, shape = (
                self._minibatch.take(site.name, point)
                if self._minibatch
                else (whole[site], site.free_shape)
            )
            free, transform = piece.reshape(shape), site.transform
            value = transform(free)
            if not site.is_real:
                scale = site.size / free.numel()
                volumes.append(scale * transform.log_abs_det_jacobian(free, value))
            values[site.name] = value.to(site.dtype or self.layout.dtype)
        return values, volumes

    def _run(self, values: dict[str, torch.Tensor], *handlers: Any) -> Any:
        if self.nesting is not None:
            handlers = (*handlers, poutine.enum(first_available_dim=-1 - self.nesting))
        with seeded(self._seed), subsamples_chosen_by(self.subsamples.choose):
            return self.call.run(Substitute(values), *handlers)

    def _terms(self, trace: Any) -> list[tuple[str, torch.Tensor]]:
        with validation(False):
            if self.nesting is not None:
                return marginal_terms(trace)
            return [(site["name"], site_log_prob(site)) for site in sample_sites(trace)]


class Sight:
    """What one run showed.

    :param scale: the most that any term is scaled up by.
    """

    def __init__(
        self,
        terms: list[tuple[str, torch.Tensor]],
        params: Mapping[str, torch.Tensor],
        scale: float,
        call: Call,
    ) -> None:
        self._terms, self._call, self.scale = terms, call, scale
        self.params = list({id(leaf): leaf for leaf in params.values()}.values())
        self.elements = sum(term.numel() for _, term in terms)

    def broken(self) -> list[str]:
        return [name for name, term in self._terms if not term.isfinite().all()]

    def fingerprint(self) -> tuple:
        """Equal for two runs at one generic point only if the model saw the same data.

        The terms show a change however it got in: in place, or through a closure or a global.
        """
        given = tensors_in((self._call.args, self._call.kwargs))
        tensors = [term for _, term in self._terms] + [t for t in given if not t.is_sparse]
        return *map(_checksum, tensors), *map(id, self.params)


def _checksum(tensor: torch.Tensor) -> int:
    flat = torch.empty(tensor.numel(), dtype=tensor.dtype).copy_(tensor.detach().reshape(-1))
    return zlib.crc32(flat.view(torch.uint8).numpy().data)


def _latent_plates(guide: Any, call: Call, subsamples: Subsamples) -> dict[str, Any]:
    """The subsampled plates that hold latents, chosen as the guide itself would choose them."""
    created: Any = []
    if guide.create_plates is not None:
        with poutine.block(), subsamples_chosen_by(subsamples.choose):
            created = guide.create_plates(*call.args, **call.kwargs)
    names = {plate.name for plate in ([created] if isinstance(created, pyro.plate) else created)}
    frames = plate_frames(guide)
    for name in sorted(frames.keys() - names):
        subsamples.deal(name, frames[name].full_size, frames[name].size)
    return {n: SimpleNamespace(indices=i) for n, i in subsamples.indices.items() if n in frames}
