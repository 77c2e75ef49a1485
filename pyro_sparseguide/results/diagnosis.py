"""Whether a result's posterior can be trusted, in words and as data."""

import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..errors import name_sites
from ..model.selection import global_sites
from ..sampling.diagnostics import DOUBTFUL_SCORE, Mismatch
from .record import Correction, FitRecord

_LOCAL_LEVEL = 0.9  # of a local site's elements; its worst one would be mostly noise


@dataclass(frozen=True, repr=False, eq=False)
class Diagnosis:
    """The verdict of :meth:`FitResult.diagnose`. Print it for the same in words."""

    #: Whether the fit converged and no site is doubtful.
    ok: bool
    #: The sites whose intervals are likely to be too narrow or out of place, worst first.
    doubtful: list[str]
    #: For every site, how far the Gaussian was from it (``score``, 0 for a Gaussian posterior) and
    #: whether the result is ``doubtful`` there; after a correction, also the globals' ``ess``.
    table: pd.DataFrame
    #: Pareto k-hat of the Gaussian. It is high in most large models, so it is no verdict.
    k_hat: float
    #: What to do next.
    advice: str

    def __repr__(self) -> str:
        worst = self.table.sort_values("score", ascending=False).head(12)
        table = worst.to_string(float_format="{:.2f}".format, na_rep="")
        return f"{textwrap.fill(self.advice, 96)}\n{table}"


def by_site(record: FitRecord, scores: np.ndarray) -> dict[str, float]:
    """A global site is scored by its worst element, a local one by its 90th percentile."""
    layout = record.bound.layout
    globals_ = set(global_sites(layout, record.sparsity))
    return {
        site.name: np.quantile(
            scores[site.coordinates], 1 if site in globals_ else _LOCAL_LEVEL, method="higher"
        )
        for site in layout
        if site.size
    }


def doubtful_sites(record: FitRecord) -> list[str]:
    """Those that ``fit`` warned of."""
    doubts = " ".join(record.outcome.doubts)
    named = [name for name in record.bound.layout.sites if doubts and repr(name) in doubts]
    return list(dict.fromkeys(named + (record.correction.doubtful if record.correction else [])))


def describe_doubt(correction: Correction) -> str:
    answer = "The corrected draws are" if correction.draws else "The answer is the Gaussian, and is"
    return (
        f"The correction {correction.failure}. {answer} likely to be too narrow or misplaced for "
        f"{name_sites(correction.doubtful)}. Call result.refine() for exact draws."
    )


def describe_correction(correction: Correction) -> str:
    if correction.doubtful:
        return "WARNING: " + describe_doubt(correction)
    if correction.failure:
        return f"This is the Gaussian, which looks adequate; the correction {correction.failure}."
    words = "The Gaussian needs no correction."
    if correction.draws:
        words = (
            f"Corrected, to an ESS of at least {min(correction.ess.values()):,.0f} in the globals."
        )
    evidence = correction.log_evidence
    return words + ("" if evidence is None else f" Log evidence {evidence:,.2f}.")


def diagnose(record: FitRecord, mismatch: Mismatch) -> Diagnosis:
    scores, correction, trouble = (
        by_site(record, mismatch.scores),
        record.correction,
        record.outcome.trouble,
    )
    table = pd.DataFrame({"score": pd.Series(scores)})
    table["doubtful"] = table["score"] > DOUBTFUL_SCORE
    if correction and correction.ess:
        table["ess"] = pd.Series(correction.ess)
    verified = correction is not None and not correction.failure
    if correction and (verified or correction.doubtful):
        table["doubtful"] = table.index.isin(correction.doubtful)
    table["doubtful"] |= table.index.isin(doubtful_sites(record))
    doubtful = sorted(table.index[table["doubtful"]], key=lambda name: -scores[name])
    if trouble:
        advice = f"Do not use this fit: it did not converge, as {trouble}."
    elif record.outcome.doubts:
        advice = " ".join(record.outcome.doubts)
    elif correction and correction.doubtful:
        advice = describe_doubt(correction)
    elif doubtful:
        advice = (
            f"The Gaussian is not enough for {name_sites(doubtful)}: intervals there are likely to "
            "be too narrow, and estimates that depend on them may be shifted. Call "
            "result.refine() for exact draws."
        )
    elif correction and correction.draws and verified:
        advice = (
            "The corrected posterior looks adequate: its chains agree and do not diverge. The "
            "scores show where the Gaussian alone would not have done. result.refine() gives "
            "longer chains."
        )
    else:
        advice = (
            "The Gaussian looks adequate: no site shows signs of being much too narrow. This "
            "check cannot see other modes or far tails; result.refine() gives exact draws."
        )
    return Diagnosis(not (doubtful or trouble), doubtful, table, mismatch.k_hat, advice)
