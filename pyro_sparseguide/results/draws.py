"""The draws that ``refine`` returns."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from ..errors import check_count, name_sites
from ..linalg.gaussian import chunks
from ..model.bound import BoundModel
from ..model.layout import Layout, Site
from ..model.marginals import by_site, check_covariance_size, sample_covariance
from ..sampling.diagnostics.mixing import mixing
from ..sampling.driver.refinement import Run
from ..structure.factor import sparsity_of
from ..structure.sparsity import Sparsity, sites_of
from ..validation.run import Caveats
from .export import to_arviz
from .posterior import LEVELS, Posterior
from .record import DrawsRecord
from .storage import files

_MIXING = ("ess_bulk", "ess_tail", "r_hat")


class Draws(Posterior):
    """Asymptotically exact posterior draws, from :meth:`FitResult.refine`."""

    def __init__(self, sparsity: Sparsity, bound: BoundModel, run: Run) -> None:
        super().__init__(sparsity, bound)
        self._run = run
        #: How many of the kept draws followed a divergent trajectory.
        self.divergences = int(run.diverged.sum())
        #: Batched gradient evaluations, warm-up included.
        self.gradients = run.gradients
        #: The sites whose draws are not to be trusted.
        self.doubtful = sites_of(sparsity.sites, np.append(run.unmixed, run.divergent))[::-1]
        #: Whether R-hat and ESS met their targets, with no divergence.
        self.converged = not (self.doubtful or run.interrupted)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_source" in state:  # format 1
            state["_sparsity"] = sparsity_of(state.pop("_structure"))
            state["_bound"] = state.pop("_source")
        vars(self).update(state)

    def get_samples(
        self, num_samples: int | None = None, group_by_chain: bool = False
    ) -> dict[str, torch.Tensor]:
        """Constrained draws by site, as ``pyro.infer.MCMC.get_samples`` gives them.

        :param num_samples: resample this many with replacement, instead of returning all.
        :param group_by_chain: keep a leading dimension for the chains.
        """
        free = self._run.draws if group_by_chain else self._flat
        if num_samples is not None:
            check_count("num_samples", num_samples)
            free = free[..., torch.randint(free.shape[-2], (num_samples,)).numpy(), :]
        return self._layout.constrain(free)

    def to_arviz(self, *, log_likelihood: bool | Sequence[str] = True) -> Any:
        """The chains, observed data and pointwise log likelihood, with plates as dimensions.

        :param log_likelihood: whether to include it, or the sites and factors that hold it.
        """
        statistics = {"diverging": self._run.diverged}
        return to_arviz(self._bound, self._run.draws, log_likelihood, statistics)

    def save(self, path: str | os.PathLike) -> None:
        """Write the draws, but not the model or its data, to one file. See :func:`load`."""
        files.write(path, DrawsRecord(self._sparsity, self._bound, self._run))

    @property
    def _flat(self) -> np.ndarray:
        """Unconstrained, chain after chain."""
        return self._run.draws.reshape(-1, self._layout.dim)

    def _doubtful(self) -> list[str]:
        return self.doubtful

    def _headline(self) -> str:
        chains, length = self._run.diverged.shape
        head = f"HMC: {chains} chains of {length:,} draws, {self.divergences} divergences."
        return (
            f"{head} Converged."
            if self.converged
            else f"{head}\n{describe_trouble(self._run, self._layout)}"
        )

    def _columns(self, site: Site) -> dict[str, Any]:
        free = self._run.draws[..., site.start : site.start + site.size]
        values = site.constrain(free).numpy().reshape(*self._run.diverged.shape, -1)
        parts = [
            mixing(values[..., piece])[: len(_MIXING)]
            for piece in chunks(values.shape[-1], values[..., 0].size)
        ]
        quantiles = np.quantile(values, list(LEVELS.values()), axis=(0, 1))
        return (
            {"mean": values.mean((0, 1)), "sd": values.std((0, 1), ddof=1)}
            | dict(zip(LEVELS, quantiles))
            | dict(zip(_MIXING, map(np.concatenate, zip(*parts))))
        )

    def _free_draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        flat = self._flat
        return flat[rng.choice(len(flat), count, replace=count > len(flat))]

    def _chain(self, most: int, rng: np.random.Generator) -> np.ndarray:
        flat = self._flat
        return flat[np.linspace(0, len(flat) - 1, min(most, len(flat))).round().astype(int)]

    def _caveats(self) -> Caveats:
        return Caveats("" if self.converged else describe_trouble(self._run, self._layout))

    def _covariance(self, a: Site, b: Site, constrained: bool, scaled: bool) -> torch.Tensor:
        check_covariance_size(a, b)
        x, y = (by_site(self._flat[:, s.coordinates], [s], constrained)[0] for s in (a, b))
        return sample_covariance(x.numpy(), y.numpy(), scaled)


def describe_trouble(run: Run, layout: Layout) -> str:
    reasons = []
    if run.interrupted:
        reasons.append("the run was interrupted")
    if len(run.unmixed):
        names = name_sites(sites_of(layout.sizes, run.unmixed)[::-1])
        reasons.append(f"R-hat or ESS missed the target for {names}")
    if run.diverged.sum():
        names = name_sites(sites_of(layout.sizes, run.divergent))
        reasons.append(f"{run.diverged.sum()} trajectories diverged, near extremes of {names}")
    return (
        f"These draws are not to be trusted: after {run.gradients:,} gradients, "
        f"{', and '.join(reasons)}. Raise max_gradients, or mend the geometry: a non-centred "
        "form for a funnel, or a tighter prior on a long tail."
    )
