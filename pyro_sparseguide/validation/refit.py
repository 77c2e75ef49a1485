"""The last resort: fit the model again without a set, on the tape that is already there."""

import warnings
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..distributed.ranks import Ranks
from ..errors import StructureWarning
from ..graph.density import Conditioned
from ..linalg.gaussian import Gaussian
from ..model.layout import Layout
from ..sampling.diagnostics.evidence import bridge
from ..sampling.driver.correction import correct
from ..sampling.driver.verdict import Cause
from ..sampling.target import Target
from ..structure.sparsity import DEFAULT_MAX_NNZ, build_sparsity
from ..variational.choice import INTERRUPTED, fit_natural
from ..variational.objective import Objective
from ..variational.schedule.limits import Limits
from .integration.marginal import Integrator
from .likelihood import Likelihood

_START_SCALE = 0.1  # of the posterior's SDs, since a diagonal start ignores its correlations
_WORST_ERROR = 0.1  # of a bridge, as for the evidence
_CAUTION = 4  # the refit's draws count as so many times fewer, for their autocorrelation


class Refitted(NamedTuple):
    """The posterior without a set."""

    log_evidence: float | None
    draws: np.ndarray


class Refitter:
    """Scores one set at a time, by a fit and a correction of the model without it.

    :param draws: of the whole posterior, in the chains' order.
    :param watched: the coordinates of the global sites.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        layout: Layout,
        draws: np.ndarray,
        watched: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self._likelihood, self._layout, self._draws = likelihood, layout, draws
        self._watched, self._rng = watched, rng
        self._found = likelihood.interactions
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", StructureWarning)  # the fit has given it already
            self._sparsity = build_sparsity(
                *(self._found, layout.sizes, DEFAULT_MAX_NNZ, np.zeros(layout.dim), False),
                sampled_work=likelihood.work,
            )

    def score(self, rows: np.ndarray) -> float | None:
        """``log p(rows | the other data)``, or ``None`` if the refit cannot vouch for it either.

        It is a bridge between the two posteriors or, if they hardly overlap, the difference of
        their log evidences.
        """
        if (refit := self._fit(self._likelihood.without(rows))) is None:
            return None
        plain = Integrator(self._likelihood, np.empty((1, 0), int), rows, 0 * rows)
        inside, outside = (plain.log_likelihood(x)[:, 0] for x in (self._draws, refit.draws))
        value, error = bridge(inside[None], outside)
        if error < _WORST_ERROR / _CAUTION**0.5:
            return value
        if refit.log_evidence is not None and self._log_evidence is not None:
            return self._log_evidence - refit.log_evidence
        return value if error < _WORST_ERROR else None

    @cached_property
    def _log_evidence(self) -> float | None:
        """Of all the data. The fit's own would count relabelled modes, which a refit does not."""
        whole = self._fit(self._likelihood.without(np.empty(0, int)))
        return whole.log_evidence if whole else None

    def _fit(self, density: Conditioned) -> Refitted | None:
        layout, draws, found, rng = self._layout, self._draws, self._found, self._rng
        seed = int(rng.integers(2**62))
        start = Gaussian.diagonal(
            draws.mean(0), self._sparsity.pattern, _START_SCALE * draws.std(0)
        )
        own = density if len(density.held) else density.density
        parts = layout.sizes, layout.dim, self._sparsity.globals, layout.logarithms(), seed, Ranks()
        outcome = fit_natural(Objective(own, *parts), start, found, Limits(rough=True), _silent)
        if outcome.trouble == INTERRUPTED:
            raise KeyboardInterrupt
        graph = found.graph if found.complete else None
        target = Target(density, outcome.gaussian, layout, self._watched, graph, seed, Ranks())
        corrected, doubts = correct(target, _silent)
        if any(doubt.cause is Cause.INTERRUPTED for doubt in doubts):
            raise KeyboardInterrupt
        if doubts:
            return None
        posterior = corrected.draws or outcome.gaussian
        count = min(len(draws), len(corrected.draws.weights) if corrected.draws else len(draws))
        return Refitted(corrected.log_evidence, posterior.sample(count, rng, np.arange(layout.dim)))


def _silent(count: int, value: float) -> None:
    """A refit has no progress bar of its own."""
