"""``AutoSparseGaussian``."""

import copy
import math
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from numbers import Real
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.distributions.util import sum_rightmost
from pyro.infer.autoguide import AutoContinuous, AutoGuide
from torch.distributions import ComposeTransform, Transform

from ..distributions.changed_normal import ChangedNormal, ToModel
from ..distributions.sparse_normal import SparseAffine, SparseMultivariateNormal
from ..errors import check_count
from ..graph.coordinates.change import from_model
from ..graph.coordinates.pushforward import in_model
from ..linalg.gaussian import Gaussian
from ..model.layout import Layout, Site
from ..model.marginals import GaussianLike, site_covariance, site_quantiles
from ..model.prototype import init_to_centre
from ..model.running import Call, store_restored_on_error
from ..structure.factor import Structure, check_structure_type, sparsity_of
from ..structure.sparsity import DEFAULT_MAX_NNZ, Sparsity
from .core import GuideCore, Shape, claim_names
from .forecasting import as_trained, restore_time_sites
from .minibatch import is_subsampled
from .setup import Options, set_up


class AutoSparseGaussian(AutoContinuous):
    """A Gaussian guide whose precision has a sparse Cholesky factor, found from the model.

    On the unconstrained latents it is ``N(loc, (T T')^-1)``. ``T`` holds the pairs of elements
    that interact in the model, and their fill, so the guide is as accurate as a dense one while a
    step costs time and memory in proportion to ``structure.nnz``. Where a long sum, ``cumsum``
    or recursion would make ``T`` dense, its running values stand in for the latents that it adds
    up. Only the guide's own parameters are in those coordinates. Example::

        guide = AutoSparseGaussian(model)
        svi = SVI(model, guide, Adadelta(), TraceSTL_ELBO())

    Reference: Tan and Nott, "Gaussian variational approximation with sparse precision matrices".

    :param model: a Pyro model with a fixed set of latent sites.
    :param init_loc_fn: one of Pyro's ``init_to_*`` functions. By default a real site starts at
        its prior mean, and a constrained one at unconstrained zero.
    :param init_scale: the starting standard deviation of each unconstrained coordinate.
    :param create_plates: takes the model's arguments and returns the plates to subsample.
    :param structure: a pattern to use instead of the model's: another guide's ``structure``,
        ``"diagonal"``, ``"dense"``, or a square matrix (dense or sparse) that is nonzero where
        two unconstrained coordinates interact, with sites flattened in the model's order.
        A matrix or a name turns the change of coordinates off.
    :param max_nnz: the most entries that ``T`` may have; past it, fill is dropped with a warning.
    """

    prototype_trace: Any
    _core: GuideCore

    def __init__(
        self,
        model: Callable,
        *,
        init_loc_fn: Callable = init_to_centre,
        init_scale: float = 0.1,
        create_plates: Callable | None = None,
        structure: Any = None,
        max_nnz: int = DEFAULT_MAX_NNZ,
    ) -> None:
        functions = {"model": model, "init_loc_fn": init_loc_fn, "create_plates": create_plates}
        for name, value in functions.items():
            if not callable(value) and (name, value) != ("create_plates", None):
                raise TypeError(f"{name} must be callable, but got {value!r}.")
        if not isinstance(init_scale, Real) or not 0 < float(init_scale) < math.inf:
            raise ValueError(f"init_scale must be a positive number, but got {init_scale!r}.")
        check_count("max_nnz", max_nnz)
        check_structure_type(structure)
        AutoGuide.__init__(self, model, create_plates=create_plates)
        self._core = GuideCore(Options(init_loc_fn, float(init_scale), structure, int(max_nnz)))

    @property
    def structure(self) -> Structure:
        """The pattern of ``T``, once the guide has been called or fitted."""
        return Structure(self._core.shape.sparsity)

    def forward(self, *args: Any, **kwargs: Any) -> dict[str, torch.Tensor]:
        """Draw every latent site. Takes the model's arguments."""
        if (trained := as_trained(self.model, self.prototype_trace is not None)) is not self.model:
            self._model = (trained,)
        if self.prototype_trace is None:
            self._setup_prototype(*args, **kwargs)
        elif self.model is not None and not torch.jit.is_tracing():
            self._core.shape.checker.check(
                Call(self.model, args, kwargs), poutine.get_mask() is False
            )
        plates = self._create_plates(*args, **kwargs)
        result = {}
        for site, free in self._draw(plates):
            transform, free = site.transform, free if site.dtype is None else free.to(site.dtype)
            value, log_density = transform(free), 0.0
            if poutine.get_mask() is not False:
                volume = transform.log_abs_det_jacobian(free, value)
                log_density = -sum_rightmost(volume, volume.dim() - value.dim() + site.event_dim)
            with ExitStack() as stack:
                for plate in site.plates:
                    stack.enter_context(plates[plate.name])
                delta = dist.Delta(value, log_density, event_dim=site.event_dim)
                result[site.name] = pyro.sample(site.name, delta)
        restore_time_sites(self.model, result, args)
        return result

    def get_base_dist(self) -> Any:
        """The standard normal that :meth:`get_transform` maps to the posterior."""
        zeros = torch.zeros(self._layout.dim, dtype=self._dtype)
        return dist.Normal(zeros, zeros + 1).to_event(1)

    def get_transform(self, *args: Any, **kwargs: Any) -> Transform:
        """The bijection from standard normal noise to the unconstrained latents."""
        affine, change = SparseAffine(*self._core.factors(self)), self._core.change
        return ComposeTransform([affine, ToModel(change, self._dtype)]) if change else affine

    def get_posterior(self, *args: Any, **kwargs: Any) -> SparseMultivariateNormal | ChangedNormal:
        """The distribution of the unconstrained latents, flattened in the model's order."""
        factors, change = self._core.factors(self), self._core.change
        if change:
            return ChangedNormal(*factors, ToModel(change, self._dtype))
        return SparseMultivariateNormal.from_entries(*factors)

    def median(self, *args: Any, **kwargs: Any) -> dict[str, torch.Tensor]:
        """Each site at the Gaussian's centre: its median, or for a simplex a point on it."""
        loc = self._gaussian(*args, **kwargs).loc
        return self._layout.constrain(loc)

    def quantiles(
        self, quantiles: Sequence[float], *args: Any, **kwargs: Any
    ) -> dict[str, torch.Tensor]:
        """Marginal quantiles of each site, of shape ``(len(quantiles), *site shape)``."""
        gaussian, layout = self._gaussian(*args, **kwargs), self._layout
        return {
            site.name: site_quantiles(site, gaussian, quantiles).to(site.dtype or layout.dtype)
            for site in layout
        }

    def covariance(self, a: str, b: str | None = None, *, constrained: bool = True) -> torch.Tensor:
        """The covariance of two sites, or of one, with shape ``(*shape of a, *shape of b)``.

        :param constrained: whether it is of the model's own values, simulated where a site is
            constrained, or exactly of their unconstrained coordinates.
        """
        gaussian, layout = self._gaussian(), self._layout
        return site_covariance(layout[a], layout[b or a], gaussian, constrained).to(layout.dtype)

    def _setup_prototype(self, *args: Any, **kwargs: Any) -> None:
        core = self._core
        with store_restored_on_error():
            prototype, sparsity = set_up(self, core.options, args, kwargs)
            loc = from_model(sparsity.change, prototype.start)
            start = Gaussian.diagonal(loc, sparsity.pattern, core.options.init_scale)
            core.install(self, prototype.layout, sparsity, start, prototype.batch_sizes, adopt=True)
        core.shape.checker.accept(Call(self.model, args, kwargs), prototype)

    @property
    def _layout(self) -> Layout:
        return self._core.shape.layout

    @property
    def _dtype(self) -> torch.dtype:
        return self._layout.dtype if self._core.change else self._parameters["loc"].dtype

    def _gaussian(self, *args: Any, **kwargs: Any) -> GaussianLike:
        if self.prototype_trace is None and (args or kwargs):
            self._setup_prototype(*args, **kwargs)
        return in_model(self._core.gaussian(self), self._core.change)

    def _loc_scale(self, *args: Any, **kwargs: Any) -> tuple[torch.Tensor, torch.Tensor]:
        posterior = self.get_posterior()
        return posterior.mean, posterior.stddev

    def _draw(self, plates: dict[str, Any]) -> Iterator[tuple[Site, torch.Tensor]]:
        """Each site's unconstrained value, for just the plates' present indices."""
        chosen = {n: plates[n] for n in self._prototype_frames if is_subsampled(plates[n])}
        if not chosen:
            for site, piece in self._layout.split(self.sample_latent()):
                yield site, _unflatten(site, piece, site.free_shape)
            return
        if torch.jit.is_tracing():
            raise NotImplementedError(
                f"A Jit ELBO would freeze one subsample of plate {next(iter(chosen))!r}. Use the "
                "ELBO without Jit when groups that carry latents are subsampled."
            )
        loc, _, values = self._core.factors(self)
        batch = self._core.shape.minibatch(chosen)
        weights = torch.from_numpy(batch.weights).to(loc)
        marginal = SparseMultivariateNormal.from_entries(
            loc[batch.coordinates], batch.pattern, values[batch.entries], weights
        )
        latent = pyro.sample(f"_{self._pyro_name}_latent", marginal, infer={"is_auxiliary": True})
        for site in self._layout:
            yield site, _unflatten(site, *batch.take(site.name, latent))

    def _unpack_latent(self, latent: torch.Tensor) -> Iterator[tuple[Any, torch.Tensor]]:
        for site, piece in self._layout.split(latent):
            yield self.prototype_trace.nodes[site.name], _unflatten(site, piece, site.free_shape)

    def get_extra_state(self) -> torch.Tensor:
        """A checksum of the pattern, so that a state is never loaded into another one."""
        if self.prototype_trace is None:
            return torch.tensor(-1)
        return torch.tensor(_pattern_checksum(self._core.shape.sparsity))

    def set_extra_state(self, state: torch.Tensor) -> None:
        claim_names(self, self._parameters, False)

    def _load_from_state_dict(self, state: Any, prefix: str, *rest: Any) -> None:
        saved, own = state.get(prefix + "_extra_state"), self.get_extra_state()
        if saved is not None and saved != own:
            unchanged = self._core.shape.sparsity.unchanged  # a guide not yet set up says so
            if unchanged is None or _pattern_checksum(sparsity := unchanged()) != saved:
                raise ValueError(
                    "This state comes from a guide with another pattern. Build the guide from the "
                    "model and data that it was trained on."
                )
            self._core.change_back(self, sparsity)
        super()._load_from_state_dict(state, prefix, *rest)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the model once it is not needed, as Pyro does, but only from the copy."""
        for param in self.parameters():
            param.__dict__.pop("unconstrained", None)
        state = self.__dict__ | {"master": None}
        if self.prototype_trace is not None:
            options = self._core.options._replace(init_loc_fn=init_to_centre)
            state |= {"_model": (None,), "_core": replace(self._core, options=options)}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_core" not in state:  # format 1 held the core's fields directly
            names = ("_init_loc_fn", "_init_scale", "_given_structure", "_max_nnz")
            core = state["_core"] = GuideCore(Options(*map(state.pop, names)))
            if "_layout" in state:
                layout, sparsity = state.pop("_layout"), sparsity_of(state.pop("_structure"))
                core.found = Shape(layout, sparsity, state.pop("_checker"), state.pop("_separable"))
        super().__setstate__(state)

    def __deepcopy__(self, memo: dict) -> "AutoSparseGaussian":
        new = memo[id(self)] = type(self).__new__(type(self))
        state = copy.deepcopy(self.__getstate__() | {"_model": None}, memo)
        new.__setstate__(state | {"_model": self._model})
        return new


def core_of(guide: AutoSparseGaussian) -> GuideCore:
    return guide._core  # noqa: SLF001 - the one way in


def _pattern_checksum(sparsity: Sparsity) -> int:
    code = zlib.crc32(sparsity.pattern.row_coordinates.tobytes())
    for step in sparsity.change.substitutions if sparsity.change else ():
        code = zlib.crc32(step.coordinates.astype("int64").tobytes(), code)
    return code


def _unflatten(site: Site, piece: torch.Tensor, shape: tuple[int, ...]) -> torch.Tensor:
    """Particle plates leave dimensions of size one, which the site's own batch dimensions fill."""
    batch = tuple(piece.shape[:-1])
    outer = max(len(batch) - site.batch_rank, 0)
    return piece.reshape((batch[:outer] if all(n == 1 for n in batch[outer:]) else batch) + shape)
