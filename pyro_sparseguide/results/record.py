"""The inside of a result: what is saved, pickled and plotted."""

from typing import NamedTuple

from ..model.bound import BoundModel
from ..structure.sparsity import Sparsity
from ..variational.objective import Outcome


class FitRecord(NamedTuple):
    sparsity: Sparsity
    bound: BoundModel
    outcome: Outcome
    elbo: float
