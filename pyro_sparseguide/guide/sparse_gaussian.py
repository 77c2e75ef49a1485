"""``AutoSparseGaussian``."""

import copy
import math
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from numbers import Real
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.distributions.util import sum_rightmost
from pyro.infer.autoguide import AutoContinuous, AutoGuide
from pyro.poutine.indep_messenger import CondIndepStackFrame

from ..distributions.sparse_normal import SparseAffine, SparseMultivariateNormal
from ..errors import check_count
from ..linalg.autograd import as_array
from ..linalg.gaussian import Gaussian
from ..linalg.pattern import Pattern
from ..structure.factor import DEFAULT_MAX_NNZ, Structure, check_structure_type
from ..target.layout import Layout, Site
from ..target.marginals import site_covariance, site_quantiles
from ..target.prototype import init_to_centre
from ..target.running import Call, store_restored_on_error
from .minibatch import Minibatch, check_separable, is_subsampled
from .setup import CallChecker, set_up
from .store import claim


class AutoSparseGaussian(AutoContinuous):
    """A Gaussian guide whose precision has a sparse Cholesky factor, found from the model.

    On the unconstrained latents it is ``N(loc, (T T')^-1)``. ``T`` holds the pairs of elements
    that interact in the model, and their fill, so the guide is as accurate as a dense one while a
    step costs time and memory in proportion to ``structure.nnz``. Example::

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
    :param max_nnz: the most entries that ``T`` may have; past it, fill is dropped with a warning.
    """

    prototype_trace: Any
    _init_scale: float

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
        self._init_loc_fn, self._init_scale = init_loc_fn, float(init_scale)
        self._given_structure, self._max_nnz = structure, int(max_nnz)

    @property
    def structure(self) -> Structure:
        """The pattern of ``T``, once the guide has been called or fitted."""
        self._require_setup()
        return self._structure

    def forward(self, *args: Any, **kwargs: Any) -> dict[str, torch.Tensor]:
        """Draw every latent site. Takes the model's arguments."""
        if self.prototype_trace is None:
            self._setup_prototype(*args, **kwargs)
        elif self.model is not None and not torch.jit.is_tracing():
            self._checker.check(Call(self.model, args, kwargs), poutine.get_mask() is False)
        plates = self._create_plates(*args, **kwargs)
        result = {}
        for site, free in self._draw(plates):
            transform = site.transform
            value, log_density = transform(free), 0.0
            if poutine.get_mask() is not False:
                volume = transform.log_abs_det_jacobian(free, value)
                log_density = -sum_rightmost(volume, volume.dim() - value.dim() + site.event_dim)
            with ExitStack() as stack:
                for plate in site.plates:
                    stack.enter_context(plates[plate.name])
                delta = dist.Delta(value, log_density, event_dim=site.event_dim)
                result[site.name] = pyro.sample(site.name, delta)
        return result

    def get_base_dist(self) -> Any:
        """The standard normal that :meth:`get_transform` maps to the posterior."""
        self._require_setup()
        zeros = torch.zeros_like(self._parameters["loc"])
        return dist.Normal(zeros, zeros + 1).to_event(1)

    def get_transform(self, *args: Any, **kwargs: Any) -> SparseAffine:
        """The bijection from standard normal noise to the unconstrained latents."""
        return SparseAffine(*self._factors())

    def get_posterior(self, *args: Any, **kwargs: Any) -> SparseMultivariateNormal:
        """The distribution of the unconstrained latents, flattened in the model's order."""
        return SparseMultivariateNormal._from_entries(*self._factors())

    def median(self, *args: Any, **kwargs: Any) -> dict[str, torch.Tensor]:
        """Each site at the Gaussian's centre: its median, or for a simplex a point on it."""
        loc = self._gaussian(*args, **kwargs).loc
        return self._layout.constrain(loc)

    def quantiles(
        self, quantiles: Sequence[float], *args: Any, **kwargs: Any
    ) -> dict[str, torch.Tensor]:
        """Marginal quantiles of each site, of shape ``(len(quantiles), *site shape)``."""
        gaussian, layout = self._gaussian(*args, **kwargs), self._layout
        return {s.name: site_quantiles(s, gaussian, quantiles).to(layout.dtype) for s in layout}

    def covariance(self, a: str, b: str | None = None, *, constrained: bool = True) -> torch.Tensor:
        """The covariance of two sites, or of one, with shape ``(*shape of a, *shape of b)``.

        :param constrained: whether it is of the model's own values, simulated where a site is
            constrained, or exactly of their unconstrained coordinates.
        """
        gaussian, layout = self._gaussian(), self._layout
        return site_covariance(layout[a], layout[b or a], gaussian, constrained).to(layout.dtype)

    def _setup_prototype(self, *args: Any, **kwargs: Any) -> None:
        with store_restored_on_error():
            prototype, structure = set_up(self, args, kwargs)
            start = Gaussian.diagonal(prototype.start, structure._pattern, self._init_scale)
            self._install(prototype.layout, structure, start, prototype.batch_sizes, adopt=True)
        self._checker.accept(Call(self.model, args, kwargs), prototype)

    def _install(
        self,
        layout: Layout,
        structure: Structure,
        gaussian: Gaussian,
        batch_sizes: dict[str, int],
        adopt: bool = False,
    ) -> None:
        """Become the given Gaussian. Nothing changes unless everything succeeds."""
        factor = gaussian.values.copy()
        factor[gaussian.pattern.diagonal] = np.log(factor[gaussian.pattern.diagonal])
        params = {
            name: torch.nn.Parameter(torch.tensor(array, dtype=layout.dtype))
            for name, array in (("loc", gaussian.loc), ("factor", factor))
        }
        if self.prototype_trace is not None:  # optimisers hold the tensors, so keep them
            for name, param in params.items():
                self._parameters[name].data.copy_(param.data)
            self._claim(self._parameters, False)
            return
        self._claim(params, adopt)
        self._parameters.update(params)
        self._layout, self._structure, self.latent_dim = layout, structure, layout.dim
        self._checker, self._separable = CallChecker(layout), set[frozenset]()
        self._prototype_frames = {
            p.name: CondIndepStackFrame(p.name, p.dim, batch_sizes.get(p.name, p.size), 0, p.size)
            for site in layout
            for p in site.plates
        }
        self.prototype_trace = _outline(layout, gaussian.loc, self._prototype_frames)
        self.plates = dict(self._prototype_frames)  # NeuTraReparam reads their dims

    def _claim(self, params: dict[str, Any], adopt: bool) -> None:
        if not pyro.settings.get("module_local_params"):
            prefix = self._pyro_name + "." if self._pyro_name else ""
            claim({prefix + name: param for name, param in params.items()}, adopt)

    def _require_setup(self) -> None:
        if self.prototype_trace is None:
            raise RuntimeError(
                "The guide has not seen the model's data yet. First call it with the model's "
                "arguments, take an SVI step, or pass it to fit."
            )

    def _factors(self) -> tuple[torch.Tensor, Pattern, torch.Tensor]:
        """The mean, and ``T`` with its diagonal taken out of the logarithm."""
        self._require_setup()
        self._claim(self._parameters, True)
        pattern, factor = self._structure._pattern, self.factor
        diagonal = torch.from_numpy(pattern.diagonal)
        values = factor.index_copy(0, diagonal, factor.index_select(0, diagonal).exp())
        return self.loc, pattern, values

    @torch.no_grad()
    def _gaussian(self, *args: Any, **kwargs: Any) -> Gaussian:
        if self.prototype_trace is None and (args or kwargs):
            self._setup_prototype(*args, **kwargs)
        loc, pattern, values = self._factors()
        return Gaussian(as_array(loc).copy(), pattern, as_array(values))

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
        loc, pattern, values = self._factors()
        if frozenset(chosen) not in self._separable:
            check_separable(self._layout, pattern, chosen)
            self._separable.add(frozenset(chosen))
        batch = Minibatch(self._layout, pattern, chosen)
        weights = torch.from_numpy(batch.weights).to(loc)
        marginal = SparseMultivariateNormal._from_entries(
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
        return torch.tensor(zlib.crc32(self._structure._pattern.row_coordinates.tobytes()))

    def set_extra_state(self, state: torch.Tensor) -> None:
        self._claim(self._parameters, False)

    def _load_from_state_dict(self, state: Any, prefix: str, *rest: Any) -> None:
        saved, own = state.get(prefix + "_extra_state"), self.get_extra_state()
        if saved is not None and saved != own:
            self._require_setup()
            raise ValueError(
                "This state comes from a guide with another pattern. Build the guide from the "
                "model and data that it was trained on."
            )
        super()._load_from_state_dict(state, prefix, *rest)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the model once it is not needed, as Pyro does, but only from the copy."""
        for param in self.parameters():
            param.__dict__.pop("unconstrained", None)
        state = self.__dict__ | {"master": None}
        if self.prototype_trace is not None:
            state |= {"_model": (None,), "_init_loc_fn": init_to_centre}
        return state

    def __deepcopy__(self, memo: dict) -> "AutoSparseGaussian":
        new = memo[id(self)] = type(self).__new__(type(self))
        state = copy.deepcopy(self.__getstate__() | {"_model": None}, memo)
        new.__setstate__(state | {"_model": self._model})
        return new


def _unflatten(site: Site, piece: torch.Tensor, shape: tuple[int, ...]) -> torch.Tensor:
    """Particle plates leave dimensions of size one, which the site's own batch dimensions fill."""
    batch = tuple(piece.shape[:-1])
    outer = max(len(batch) - site.batch_rank, 0)
    return piece.reshape((batch[:outer] if all(n == 1 for n in batch[outer:]) else batch) + shape)


def _outline(layout: Layout, loc: np.ndarray, frames: dict[str, Any]) -> Any:
    """The ``prototype_trace`` that Pyro's tools expect, holding no data of the model's."""
    trace, values = poutine.Trace(), layout.constrain(loc)
    for site in layout:
        batch, event = site.shape[: site.batch_rank], site.shape[site.batch_rank :]
        trace.add_node(
            site.name,
            name=site.name,
            type="sample",
            fn=dist.ImproperUniform(site.support, batch, event),
            value=values[site.name],
            is_observed=False,
            infer={},
            cond_indep_stack=tuple(frames[plate.name] for plate in site.plates),
        )
    return trace
