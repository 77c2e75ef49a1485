"""What ``fit`` returns."""

import os
import warnings
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch

from ..errors import ConvergenceWarning, check_count
from ..guide.sparse_gaussian import AutoSparseGaussian, core_of
from ..model.bound import read_arguments
from ..model.layout import Site
from ..model.marginals import site_covariance, site_moments, site_quantiles
from ..model.selection import global_sites, select_sites
from ..progress import is_interrupt, progress
from ..sampling.diagnostics import measure_mismatch
from ..sampling.hmc import Sampler
from ..sampling.refine import Refinement
from ..seeds import resolve_seed, seeded
from ..structure.factor import sparsity_of
from . import files
from .diagnosis import Diagnosis, diagnose
from .draws import Draws, describe_trouble
from .posterior import LEVELS, Posterior
from .record import FitRecord


class FitResult(Posterior):
    """A fitted Gaussian. It keeps its own copy, which later training of the guide leaves alone."""

    def __init__(self, guide: Any, record: FitRecord) -> None:
        sparsity, bound, outcome, elbo = self._record = record
        super().__init__(sparsity, bound)
        self._outcome, self._gaussian = outcome, outcome.gaussian
        #: The fitted guide, for ``SVI``, ``Predictive`` or another ``fit``.
        self.guide = guide
        #: Whether the stopping rule was met.
        self.converged = not outcome.trouble
        #: The number of steps taken.
        self.steps = len(outcome.history)
        #: The final ELBO, with every constant, estimated from fresh draws.
        self.elbo = elbo
        #: A noisy estimate of the ELBO at each step.
        self.history = list(outcome.history)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_source" in state:  # format 1
            parts = sparsity_of(state.pop("_structure")), state.pop("_source")
            record = FitRecord(*parts, state["_outcome"], state["elbo"])
            FitResult.__init__(self, state["guide"], record)
        vars(self).update(state)

    def sample(
        self, num_samples: int = 1000, *, seed: int | None = None
    ) -> dict[str, torch.Tensor]:
        """Constrained draws of each latent site, of shape ``(num_samples, *site shape)``."""
        check_count("num_samples", num_samples)
        rng = np.random.default_rng(resolve_seed(seed))
        return self._layout.constrain(self._free_draws(num_samples, rng))

    def diagnose(self, *, seed: int = 0) -> Diagnosis:
        """Check site by site whether the Gaussian is enough, from up to 2,000 gradients."""
        seed = resolve_seed(seed)
        with seeded(seed):
            density = self._bound.density()
            count = int(np.clip(4e8 // density.work, 100, 2000))
            mismatch = measure_mismatch(density, self._gaussian, count, np.random.default_rng(seed))
        names = {site.name for site in global_sites(self._layout, self._sparsity)}
        return diagnose(self._layout, names, mismatch, self._outcome.trouble)

    def refine(
        self,
        *,
        num_chains: int = 8,
        min_ess: float = 400,
        max_r_hat: float = 1.01,
        max_gradients: int | None = None,
        seed: int | None = None,
        progress_bar: bool | None = None,
    ) -> Draws:
        """Asymptotically exact draws, by HMC in the space that the Gaussian whitens.

        It adapts by itself and runs until every global site has a bulk and tail ESS of
        ``min_ess`` and a rank-normalised R-hat of at most ``max_r_hat``, and every local a split
        R-hat of at most 1.05. If the budget ends first or trajectories diverge, it warns and the
        draws' ``converged`` is false.

        :param max_gradients: the budget in batched gradients, warm-up included. The default is
            40,000, or down to 4,000 where a gradient is dear.
        """
        check_count("num_chains", num_chains, least=2)
        check_count("max_gradients", 1 if max_gradients is None else max_gradients)
        for name, value, least in (("min_ess", min_ess, 0), ("max_r_hat", max_r_hat, 1)):
            if not (isinstance(value, Real) and least < float(value) < np.inf):
                raise ValueError(f"{name} must be a number above {least}, but got {value!r}.")
        seed, gaussian = resolve_seed(seed), self._gaussian
        watched = np.concatenate(
            [site.coordinates for site in select_sites(self._layout, self._sparsity, None)]
        )
        order = gaussian.pattern.order
        dense = order if gaussian.dim <= 24 else order[np.isin(order, watched)]
        with seeded(seed), progress(progress_bar, "refine", "gradients", "log p") as report:
            density = self._bound.density()
            budget = max_gradients or int(np.clip(4e9 // density.work, 4000, 40_000))
            sampler = Sampler(density, gaussian, dense, num_chains, np.random.default_rng(seed))
            refinement = Refinement(sampler, watched, min_ess, max_r_hat, budget)
            try:
                run = refinement.run(report)
            except (KeyboardInterrupt, SystemError) as error:
                if not is_interrupt(error):
                    raise
                run = refinement.outcome(interrupted=True)
        draws = Draws(self._sparsity, self._bound, run)
        if not draws.converged:
            warnings.warn(describe_trouble(run, self._layout), ConvergenceWarning, stacklevel=2)
        return draws

    def to_arviz(
        self, num_samples: int = 1000, *, log_likelihood: bool = True, seed: int | None = None
    ) -> Any:
        """Independent draws as one chain, with observed data and pointwise log likelihood."""
        check_count("num_samples", num_samples)
        free = self._free_draws(num_samples, np.random.default_rng(resolve_seed(seed)))
        return self._to_arviz(free[None], log_likelihood)

    def save(self, path: str | os.PathLike) -> None:
        """Write the fit, but not the model or its data, to one file. See :func:`load`."""
        files.write(path, self._record)

    def _headline(self) -> str:
        state = "Converged" if self.converged else "NOT CONVERGED"
        lines = [
            f"{state} after {self.steps:,} steps ({self._outcome.method}). ELBO {self.elbo:,.2f}; "
            f"{self._layout.dim:,} latents, {self._gaussian.pattern.nnz:,} entries in the factor."
        ]
        if self._outcome.trouble:
            lines.append(f"It stopped because {self._outcome.trouble}.")
        if self._bound.traced and self._bound.traced.obstacle:
            lines.append(f"The model ran untraced, which is slow: {self._bound.traced.obstacle}.")
        return "\n".join(lines)

    def _columns(self, site: Site) -> dict[str, Any]:
        mean, sd = site_moments(site, self._gaussian)
        quantiles = site_quantiles(site, self._gaussian, list(LEVELS.values()))
        return {"mean": mean.numpy(), "sd": sd.numpy()} | dict(zip(LEVELS, quantiles.numpy()))

    def _free_draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self._gaussian.sample(count, rng, np.arange(self._layout.dim))

    def _covariance(self, a: Site, b: Site, constrained: bool, scaled: bool) -> torch.Tensor:
        return site_covariance(a, b, self._gaussian, constrained, scaled)


def record_of(result: FitResult) -> FitRecord:
    return result._record  # noqa: SLF001 - the one way in


def load(
    path: str | os.PathLike,
    model: Callable,
    model_args: Sequence[Any] | None = None,
    model_kwargs: dict[str, Any] | None = None,
) -> FitResult:
    """Open a fit that :meth:`FitResult.save` wrote. Opening runs no code from the file.

    Samples and summaries need no data. Give the model's arguments as well to diagnose, refine or
    predict, and to have the model checked in full against the file.
    """
    guide = AutoSparseGaussian(model)
    given = model_args is not None or model_kwargs is not None
    saved = files.read(path, model, read_arguments(model_args, model_kwargs) if given else None)
    core_of(guide).install(guide, saved.bound.layout, saved.sparsity, saved.outcome.gaussian, {})
    return FitResult(guide, saved)
