"""The inside of a result: what is saved, pickled and plotted."""

from collections.abc import Sequence
from typing import NamedTuple

from ..graph.coordinates.pushforward import in_model
from ..model.bound import BoundModel
from ..sampling.driver.correction import Corrected
from ..sampling.driver.refinement import Run
from ..sampling.driver.verdict import Cause, Doubt
from ..sampling.weighted import WeightedDraws
from ..structure.sparsity import Sparsity
from ..variational.objective import Outcome
from .approximations import Approximation, CorrectedApproximation, GaussianApproximation


class FitRecord(NamedTuple):
    """All that a ``FitResult`` holds but its guide."""

    sparsity: Sparsity
    bound: BoundModel
    outcome: Outcome
    elbo: float
    correction: Corrected | None = None
    #: Why the answer may be wrong, apart from any trouble in finding the Gaussian.
    doubts: tuple[Doubt, ...] = ()
    #: Why other modes were not looked for, or not in full; else empty.
    unsearched: str = ""

    @property
    def is_verified(self) -> bool:
        """Whether chains, or an exact Gaussian, vouch for the mode that the answer describes."""
        return self.correction is not None and all(d.cause is Cause.MODES for d in self.doubts)

    @property
    def trouble(self) -> str:
        """Why the fit has not converged. Sound chains make up for an unsettled Gaussian."""
        return "" if self.is_verified else self.outcome.trouble

    @property
    def doubtful(self) -> list[str]:
        return list(dict.fromkeys(site for doubt in self.doubts for site in doubt.sites))

    @property
    def draws(self) -> WeightedDraws | None:
        """The chains', unless the answer is the Gaussian."""
        return self.correction.draws if self.correction else None

    def approximation(self) -> Approximation:
        draws, change = self.draws, self.sparsity.change
        return CorrectedApproximation(draws, change) if draws else self.uncorrected()

    def uncorrected(self) -> GaussianApproximation:
        return GaussianApproximation(in_model(self.outcome.gaussian, self.sparsity.change))


class Correction(NamedTuple):
    """Format 2's ``Corrected``, which its pickles name. It had the verdict in words."""

    draws: WeightedDraws | None
    log_evidence: float | None
    failure: str
    doubtful: list[str]
    ess: dict[str, float]


def from_format_2(record: FitRecord, on_modes: Sequence[str], old: Correction | None) -> FitRecord:
    """:param on_modes: sentences, in which sites are quoted."""
    names = record.bound.layout.sites
    doubts = [
        Doubt(Cause.MODES, tuple(name for name in names if repr(name) in text), detail=text)
        for text in on_modes
    ]
    if old and old.failure:
        doubts.append(Doubt(Cause.STORED, tuple(old.doubtful), detail=old.failure))
    correction = Corrected(old.draws, old.log_evidence, old.ess) if old else None
    return record._replace(correction=correction, doubts=tuple(doubts))


class DrawsRecord(NamedTuple):
    """All that ``Draws`` hold."""

    sparsity: Sparsity
    bound: BoundModel
    run: Run
