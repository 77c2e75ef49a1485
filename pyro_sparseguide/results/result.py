"""What ``fit`` returns."""

import os
import warnings
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch

from ..distributed.ranks import Ranks
from ..errors import ConvergenceWarning, check_count
from ..graph.coordinates.change import to_model
from ..guide.sparse_gaussian import AutoSparseGaussian, core_of
from ..model.bound import read_arguments
from ..model.layout import Site
from ..progress import interruptible, progress
from ..sampling.diagnostics.mismatch import measure_mismatch
from ..sampling.driver.goal import Bar
from ..sampling.driver.refinement import refine
from ..sampling.reparam.choice import whitened_work
from ..seeds import resolve_seed, seeded
from ..structure.factor import sparsity_of
from ..validation.run import Caveats
from .diagnosis import Diagnosis, describe_answer, diagnose
from .draws import Draws, describe_trouble
from .export import to_arviz
from .posterior import LEVELS, Posterior
from .record import Correction, DrawsRecord, FitRecord, from_format_2
from .storage import files
from .targets import open_target

#: Budgets in the units of ``Density.work``, each with the least and most gradients that it may buy.
_DIAGNOSIS_WORK, _DIAGNOSIS_GRADIENTS = 8e8, (100, 2000)
_REFINE_WORK, _REFINE_GRADIENTS = 8e9, (4000, 40_000)  # for each chain


class FitResult(Posterior):
    """A fitted posterior. It keeps its own copy, which later training of the guide leaves alone."""

    def __init__(self, guide: Any, record: FitRecord, ranks: Ranks | None = None) -> None:
        sparsity, bound, outcome, elbo, correction, *_ = self._record = record
        super().__init__(sparsity, bound)
        self._approximation, self._ranks = record.approximation(), ranks
        #: Whether the samples and summaries go beyond the Gaussian.
        self.corrected = bool(record.draws)
        #: ``log p(y)``, or ``None`` where it was not estimated or could not be to about 0.1.
        self.log_evidence = correction and correction.log_evidence
        #: The fitted guide, for ``SVI``, ``Predictive`` or another ``fit``.
        self.guide = guide
        #: Whether the Gaussian met its stopping rule, or else the chains their targets.
        self.converged = not record.trouble
        #: The number of steps taken.
        self.steps = len(outcome.history)
        #: The final ELBO, with every constant, estimated from fresh draws.
        self.elbo = elbo
        #: A noisy estimate of the ELBO at each step.
        self.history = list(outcome.history)

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_approximation", "_ranks")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_source" in state:  # format 1
            parts = sparsity_of(state.pop("_structure")), state.pop("_source")
            state["_record"] = FitRecord(*parts, state.pop("_outcome"), state["elbo"])
            del state["_gaussian"]
        record = state["_record"]
        on_modes = vars(record.outcome).pop("doubts", ())
        if on_modes or isinstance(record.correction, Correction):  # format 2
            state["_record"] = from_format_2(record, on_modes, record.correction)
        FitResult.__init__(self, state["guide"], state["_record"])
        vars(self).update(state)

    def sample(
        self, num_samples: int = 1000, *, seed: int | None = None
    ) -> dict[str, torch.Tensor]:
        """Constrained draws of each latent site, of shape ``(num_samples, *site shape)``."""
        check_count("num_samples", num_samples)
        rng = np.random.default_rng(resolve_seed(seed))
        return self._layout.constrain(self._free_draws(num_samples, rng))

    def diagnose(self, *, seed: int = 0) -> Diagnosis:
        """Check site by site whether the result can be trusted, from up to 2,000 gradients.

        Of a fit that is spread over ranks, every rank must ask.
        """
        seed = resolve_seed(seed)

        def work() -> Diagnosis:
            with seeded(seed):
                target = open_target(self._record, seed, self._ranks)
                count = int(np.clip(_DIAGNOSIS_WORK // target.work, *_DIAGNOSIS_GRADIENTS))
                return diagnose(self._record, measure_mismatch(target, count))

        return interruptible(work)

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
        """Asymptotically exact draws: the correction's HMC, run to targets of your own.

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
        seed = resolve_seed(seed)
        bar = Bar(min_ess, r_hat=max_r_hat)

        def work() -> Any:
            with seeded(seed), progress(progress_bar, "refine", "gradients", "ESS", 0) as report:
                target = open_target(self._record, seed, with_graph=True)
                budget = max_gradients or int(
                    np.clip(_REFINE_WORK // whitened_work(target), *_REFINE_GRADIENTS)
                )
                return refine(target, self._record.draws, num_chains, bar, budget, report)

        run = interruptible(work)
        run.draws = to_model(self._sparsity.change, run.draws)
        draws = Draws(self._sparsity, self._bound, run)
        if not draws.converged:
            warnings.warn(describe_trouble(run, self._layout), ConvergenceWarning, stacklevel=2)
        return draws

    def to_arviz(
        self,
        num_samples: int = 1000,
        *,
        log_likelihood: bool | Sequence[str] = True,
        seed: int | None = None,
    ) -> Any:
        """Draws as one chain, with observed data and pointwise log likelihood.

        Those of a corrected fit keep the chains' order, and any repeats stand side by side, so
        that ArviZ's effective sample size is honest.

        :param log_likelihood: whether to include it, or the sites and factors that hold it.
        """
        check_count("num_samples", num_samples)
        rng, every = np.random.default_rng(resolve_seed(seed)), np.arange(self._layout.dim)
        free = self._approximation.sample_in_order(num_samples, rng, every)
        return to_arviz(self._bound, free[None], log_likelihood, {})

    def save(self, path: str | os.PathLike) -> None:
        """Write the fit, but not the model or its data, to one file. See :func:`load`."""
        files.write(path, self._record)

    def _headline(self) -> str:
        outcome, pattern = self._record.outcome, self._sparsity.pattern
        state = "Converged" if self.converged else "NOT CONVERGED"
        lines = [
            f"{state} after {self.steps:,} steps ({outcome.method}). ELBO {self.elbo:,.2f}; "
            f"{pattern.dim:,} latents, {pattern.nnz:,} entries in the factor."
        ]
        lines += describe_answer(self._record)
        if self._bound.traced and self._bound.traced.obstacle:
            lines.append(f"The model ran untraced, which is slow: {self._bound.traced.obstacle}.")
        if self._bound.traced and self._bound.traced.joint.kept:
            lines.append("Networks are as your loop left them. Leave out guide= to train them on.")
        return "\n".join(lines)

    def _doubtful(self) -> list[str]:
        return self._record.doubtful

    def _columns(self, site: Site) -> dict[str, Any]:
        quantiles = self._approximation.quantiles(site, list(LEVELS.values()))
        mean, sd = self._approximation.moments(site)
        return {"mean": mean, "sd": sd} | dict(zip(LEVELS, quantiles))

    def _free_draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self._approximation.sample(count, rng, np.arange(self._layout.dim))

    def _chain(self, most: int, rng: np.random.Generator) -> np.ndarray:
        draws = self._record.draws
        count = min(most, len(draws.weights)) if draws else most
        return self._approximation.sample_in_order(count, rng, np.arange(self._layout.dim))

    def _caveats(self) -> Caveats:
        record, draws = self._record, self._record.draws
        if not record.is_verified:
            return Caveats("No chains vouch for this fit. Cross-validate the draws of refine().")
        return Caveats(
            "The fit leaves out other modes, as it warned." if record.doubts else "",
            is_mixture=bool(draws and np.ptp(draws.weights)),
            is_approximate=bool(draws and draws.remainder),
        )

    def _covariance(self, a: Site, b: Site, constrained: bool, scaled: bool) -> torch.Tensor:
        return self._approximation.covariance(a, b, constrained, scaled)


def record_of(result: FitResult) -> FitRecord:
    return result._record  # noqa: SLF001 - the one way in


def load(
    path: str | os.PathLike,
    model: Callable,
    model_args: Sequence[Any] | None = None,
    model_kwargs: dict[str, Any] | None = None,
) -> FitResult | Draws:
    """Open what a result's or its draws' ``save`` wrote. Opening runs no code from the file.

    Samples and summaries need no data. Give the model's arguments as well to diagnose, refine or
    predict, and to have the model checked in full against the file.
    """
    guide = AutoSparseGaussian(model)
    given = model_args is not None or model_kwargs is not None
    saved = files.read(path, model, read_arguments(model_args, model_kwargs) if given else None)
    if isinstance(saved, DrawsRecord):
        return Draws(*saved)
    core_of(guide).install(guide, saved.bound.layout, saved.sparsity, saved.outcome.gaussian, {})
    return FitResult(guide, saved)
