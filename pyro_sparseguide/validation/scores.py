"""What ``cross_validate`` returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Data:
    """What was scored, with an entry for each observation."""

    codes: np.ndarray
    #: A number that stands for its value; ``nan`` for the term of a factor, which has none.
    digest: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation:
    """How well a model predicts data that it has not seen. Higher is better."""

    #: For each left-out set, the log of its joint density given all the other data.
    pointwise: np.ndarray
    #: The sorted label of each set. Without groups, each observation's flat index in the data.
    labels: np.ndarray
    #: The labels of the terms that could not be vouched for. They tend to be too high.
    doubtful: list[Any]
    #: The labels of the terms for which the model was fitted again.
    refitted: list[Any]
    _data: Data

    @property
    def elpd(self) -> float:
        """The expected log predictive density: the sum of the terms."""
        return float(self.pointwise.sum())

    @property
    def se(self) -> float:
        """The standard error of ``elpd``, with the sets taken as an independent sample."""
        return error_of_sum(self.pointwise)

    def __repr__(self) -> str:
        count, rows = len(self.pointwise), len(self._data.codes)
        sets = f"{count:,} groups of " * (count < rows) + f"{rows:,} observations"
        return (
            f"elpd {self.elpd:,.1f} (SE {self.se:,.1f}), leaving out each of {sets}. "
            f"{len(self.refitted):,} refitted, {len(self.doubtful):,} doubtful."
        )


def data_of(cv: CrossValidation) -> Data:
    return cv._data  # noqa: SLF001 - the one way in


def error_of_sum(terms: np.ndarray) -> float:
    return float(np.sqrt(len(terms) * terms.var(ddof=1))) if len(terms) > 1 else np.nan
