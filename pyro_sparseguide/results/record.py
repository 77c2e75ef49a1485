"""The inside of a result: what is saved, pickled and plotted."""

from typing import NamedTuple

from ..model.bound import BoundModel
from ..sampling.refine import Run
from ..sampling.weighted import WeightedDraws
from ..structure.sparsity import Sparsity
from ..variational.objective import Outcome
from .laws import CorrectedLaw, GaussianLaw, Law


class Correction(NamedTuple):
    """What came of the attempt to go beyond the Gaussian."""

    #: ``None`` where the Gaussian stands.
    draws: WeightedDraws | None
    log_evidence: float | None
    #: Why the answer has not been verified; empty if it has.
    failure: str
    #: The sites that may be wrong for that reason.
    doubtful: list[str]
    #: The least effective sample size of each global site.
    ess: dict[str, float]


class FitRecord(NamedTuple):
    sparsity: Sparsity
    bound: BoundModel
    outcome: Outcome
    elbo: float
    correction: Correction | None = None

    def law(self) -> Law:
        draws = self.correction and self.correction.draws
        return CorrectedLaw(draws) if draws else GaussianLaw(self.outcome.gaussian)


class DrawsRecord(NamedTuple):
    sparsity: Sparsity
    bound: BoundModel
    run: Run
