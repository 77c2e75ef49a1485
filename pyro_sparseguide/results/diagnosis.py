"""Whether a Gaussian fit is enough, in words and as data."""

import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..errors import name_sites
from ..model.layout import Layout
from ..sampling.diagnostics import Mismatch

#: A score past this predicts an interval of less than about 0.85 of the true width.
THRESHOLD = 0.53


@dataclass(frozen=True, repr=False, eq=False)
class Diagnosis:
    """The verdict of :meth:`FitResult.diagnose`. Print it for the same in words."""

    #: Whether the fit converged and no site is doubtful.
    ok: bool
    #: The sites whose intervals are likely to be too narrow or out of place, worst first.
    doubtful: list[str]
    #: For every site, its ``score`` (0 for a Gaussian posterior) and whether it is ``doubtful``.
    table: pd.DataFrame
    #: Pareto k-hat of the whole vector. It is high in most large models, so it is no verdict.
    k_hat: float
    #: What to do next.
    advice: str

    def __repr__(self) -> str:
        worst = self.table.sort_values("score", ascending=False).head(12)
        return f"{textwrap.fill(self.advice, 96)}\n{worst.to_string(float_format='{:.2f}'.format)}"


def diagnose(layout: Layout, globals_: set[str], mismatch: Mismatch, trouble: str) -> Diagnosis:
    """A global site is scored by its worst element, a local one by its 90th percentile."""
    scores = {
        site.name: np.quantile(
            mismatch.scores[site.coordinates], 1 if site.name in globals_ else 0.9, method="higher"
        )
        for site in layout
        if site.size
    }
    table = pd.DataFrame({"score": pd.Series(scores)})
    table["doubtful"] = table["score"] > THRESHOLD
    doubtful = sorted(table.index[table["doubtful"]], key=lambda name: -scores[name])
    if trouble:
        advice = f"Do not use this fit: it did not converge, as {trouble}."
    elif doubtful:
        advice = (
            f"The Gaussian is not enough for {name_sites(doubtful)}: intervals there are likely to "
            "be too narrow, and estimates that depend on them may be shifted. Call "
            "result.refine() for exact draws."
        )
    else:
        advice = (
            "The Gaussian looks adequate: no site shows signs of being much too narrow. This "
            "check cannot see other modes or far tails; result.refine() gives exact draws."
        )
    return Diagnosis(not (doubtful or trouble), doubtful, table, mismatch.k_hat, advice)
