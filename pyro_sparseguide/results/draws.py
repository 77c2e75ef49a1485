"""The draws that ``refine`` returns."""

from typing import Any

import numpy as np
import torch

from ..errors import check_count, name_sites
from ..inference.chains import Mixing, mixing
from ..inference.refine import Run
from ..linalg.gaussian import chunks
from ..structure.factor import Structure, sites_of
from ..target.layout import Layout, Site
from ..target.marginals import sample_covariance
from .posterior import LEVELS, Posterior
from .source import Source


class Draws(Posterior):
    """Asymptotically exact posterior draws, from :meth:`FitResult.refine`."""

    def __init__(self, layout: Layout, structure: Structure, source: Source, run: Run) -> None:
        super().__init__(layout, structure, source)
        self._run = run
        #: How many of the kept draws followed a divergent trajectory.
        self.divergences = int(run.diverged.sum())
        #: Batched gradient evaluations, warm-up included.
        self.gradients = run.gradients
        #: The sites whose draws are not to be trusted.
        self.doubtful = sites_of(layout.sizes, np.append(run.unmixed, run.divergent))[::-1]
        #: Whether R-hat and ESS met their targets, with no divergence.
        self.converged = not (self.doubtful or run.interrupted)

    def get_samples(
        self, num_samples: int | None = None, group_by_chain: bool = False
    ) -> dict[str, torch.Tensor]:
        """Constrained draws by site, as ``pyro.infer.MCMC.get_samples`` gives them.

        :param num_samples: resample this many with replacement, instead of returning all.
        :param group_by_chain: keep a leading dimension for the chains.
        """
        free = self._run.draws if group_by_chain else self._run.draws.reshape(-1, self._layout.dim)
        if num_samples is not None:
            check_count("num_samples", num_samples)
            free = free[..., torch.randint(free.shape[-2], (num_samples,)).numpy(), :]
        return self._layout.constrain(free)

    def to_arviz(self, *, log_likelihood: bool = True) -> Any:
        """The chains, observed data and pointwise log likelihood, with plates as dimensions."""
        return self._to_arviz(self._run.draws, log_likelihood, diverging=self._run.diverged)

    def _trouble(self) -> str:
        run, reasons = self._run, []
        if run.interrupted:
            reasons.append("the run was interrupted")
        if len(run.unmixed):
            names = name_sites(sites_of(self._layout.sizes, run.unmixed)[::-1])
            reasons.append(f"R-hat or ESS missed the target for {names}")
        if self.divergences:
            names = name_sites(sites_of(self._layout.sizes, run.divergent))
            reasons.append(f"{self.divergences} trajectories diverged, near extremes of {names}")
        return (
            f"These draws are not to be trusted: after {run.gradients:,} gradients, "
            f"{', and '.join(reasons)}. Raise max_gradients, or mend the geometry: a non-centred "
            "form for a funnel, or a tighter prior on a long tail."
        )

    def _headline(self) -> str:
        chains, length = self._run.diverged.shape
        head = f"HMC: {chains} chains of {length:,} draws, {self.divergences} divergences."
        return f"{head} Converged." if self.converged else f"{head}\n{self._trouble()}"

    def _values(self, site: Site) -> np.ndarray:
        """Shape ``(chains, draws, *site.shape)``, constrained."""
        return site.constrain(self._run.draws[..., site.start : site.start + site.size]).numpy()

    def _columns(self, site: Site) -> dict[str, Any]:
        values = self._values(site).reshape(*self._run.diverged.shape, -1)
        parts = [
            mixing(values[..., piece]) for piece in chunks(values.shape[-1], values[..., 0].size)
        ]
        quantiles = np.quantile(values, list(LEVELS.values()), axis=(0, 1))
        return (
            {"mean": values.mean((0, 1)), "sd": values.std((0, 1), ddof=1)}
            | dict(zip(LEVELS, quantiles))
            | dict(zip(Mixing._fields, map(np.concatenate, zip(*parts))))
        )

    def _free_draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        flat = self._run.draws.reshape(-1, self._layout.dim)
        return flat[rng.choice(len(flat), count, replace=count > len(flat))]

    def _covariance(self, a: Site, b: Site, constrained: bool, scaled: bool) -> torch.Tensor:
        flat = self._run.draws.reshape(-1, self._layout.dim)
        x, y = (
            site.constrain(flat[:, site.coordinates]).numpy()
            if constrained
            else flat[:, site.coordinates].reshape(-1, *site.free_shape)
            for site in (a, b)
        )
        return sample_covariance(x, y, scaled)
