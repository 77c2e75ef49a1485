"""Whether a result's posterior can be trusted, in words and as data."""

import math
import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..errors import name_sites
from ..model.selection import global_sites
from ..sampling.diagnostics.mismatch import DOUBTFUL_SCORE, Mismatch
from ..sampling.driver.verdict import Cause, Doubt
from .record import FitRecord

_LOCAL_LEVEL = 0.9  # of a local site's elements; its worst one would be mostly noise
_MOST_SHOWN = 12  # sites in a printed diagnosis, worst first
_REFINE = "Call result.refine() for exact draws."
_REMEDY = (
    "Call result.refine() for longer chains, or give those sites priors with lighter tails or "
    "another parameterisation."
)


@dataclass(frozen=True, repr=False, eq=False)
class Diagnosis:
    """The verdict of :meth:`FitResult.diagnose`. Print it for the same in words."""

    #: Whether the fit converged and no site is doubtful.
    ok: bool
    #: The sites whose intervals are likely to be too narrow or out of place, worst first.
    doubtful: list[str]
    #: For every site, how far the Gaussian was from it (``score``, 0 for a Gaussian posterior) and
    #: whether the result is ``doubtful`` there; after a correction, also the globals' ``ess``,
    #: and after a warning its ``cause``.
    table: pd.DataFrame
    #: Pareto k-hat of the Gaussian. It is high in most large models, so it is no verdict.
    k_hat: float
    #: What to do next.
    advice: str

    def __repr__(self) -> str:
        worst = self.table.sort_values("score", ascending=False).head(_MOST_SHOWN)
        table = worst.to_string(float_format="{:.2f}".format, na_rep="")
        return f"{textwrap.fill(self.advice, 96)}\n{table}"


def _site_scores(record: FitRecord, scores: np.ndarray) -> dict[str, float]:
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


def describe_doubt(doubt: Doubt, record: FitRecord) -> str:
    cause, sites, figure, detail = doubt
    if cause is Cause.MODES:
        found = "other modes"
        if not math.isnan(figure):
            found = f"another mode, with about {figure:.2g} times the mass of this one,"
        return detail or (
            f"The posterior has {found} at other values of {name_sites(sites)}. The result "
            "describes one mode only: choose between them with a prior, a constraint or "
            "init_loc_fn."
        )
    if cause is Cause.SHAPE:
        return (
            f"This model is too large to keep the draws of {name_sites(sites)}, and three moments "
            f"do not describe them: their intervals miss a sample of the draws, at {figure:.2g} "
            f"times its width. The globals are not affected. {_REFINE}"
        )
    if cause is Cause.MODEL and record.correction is None:
        return f"The answer is the Gaussian, unchecked for {name_sites(sites)}, because {detail}."
    what, remedy = {
        Cause.SLOW: (f"mixed too slowly (an ESS of {figure:,.0f} when its budget ended)", _REMEDY),
        Cause.DIVERGENCES: (
            f"met a funnel or a cliff ({figure:.1%} of its trajectories diverged)",
            _REMEDY,
        ),
        Cause.INTERRUPTED: (f"was interrupted at an ESS of {figure:,.0f}", _REFINE),
        Cause.MODEL: (
            f"reached values at which the model is not what was fitted ({detail})",
            "Mend the model, and fit it again.",
        ),
        Cause.STORED: (detail, _REFINE),
    }[cause]
    if not sites:
        return f"This is the Gaussian, which looks adequate; the correction {what}."
    answer = "its draws so far" if record.draws else "the Gaussian"
    return (
        f"The correction {what}. The answer is {answer}, "
        f"and may be too narrow or misplaced for {name_sites(sites)}. {remedy}"
    )


def describe_answer(record: FitRecord) -> list[str]:
    """The lines of a printed result that say what it is, and how far it can be trusted."""
    lines, correction = [], record.correction
    if record.trouble:
        lines.append(f"It stopped because {record.trouble}.")
    if correction and record.is_verified:
        words = "The Gaussian needs no correction."
        if correction.draws:
            least = min(correction.ess.values())
            words = f"Corrected, to an ESS of at least {least:,.0f} in the globals."
        if correction.log_evidence is not None:
            words += f" Log evidence {correction.log_evidence:,.2f}."
        if record.outcome.trouble:
            words += " The guide is only where the chains began, and had not settled."
        lines.append(words)
    lines += ["WARNING: " * bool(d.sites) + describe_doubt(d, record) for d in record.doubts]
    return lines + _describe_search(record)


def _describe_search(record: FitRecord) -> list[str]:
    why = record.unsearched
    return [f"Other modes were not sought in full, because {why}."] if why else []


def diagnose(record: FitRecord, mismatch: Mismatch) -> Diagnosis:
    scores, correction = _site_scores(record, mismatch.scores), record.correction
    table = pd.DataFrame({"score": pd.Series(scores)})
    judged = record.is_verified or correction is not None and bool(record.doubtful)
    table["doubtful"] = (table["score"] > DOUBTFUL_SCORE) & (not judged)
    table["doubtful"] |= table.index.isin(record.doubtful)
    if correction and correction.ess:
        table["ess"] = pd.Series(correction.ess)
    if record.doubtful:
        causes = {site: d.cause.value for d in record.doubts[::-1] for site in d.sites}
        table["cause"] = pd.Series(causes)
    doubtful = sorted(table.index[table["doubtful"]], key=lambda name: -scores[name])
    if record.trouble:
        advice = f"Do not use this fit: it did not converge, as {record.trouble}."
    elif record.doubtful:
        advice = " ".join(describe_doubt(doubt, record) for doubt in record.doubts)
    elif doubtful:
        advice = (
            f"The Gaussian is not enough for {name_sites(doubtful)}: intervals there are likely to "
            f"be too narrow, and estimates that depend on them may be shifted. {_REFINE}"
        )
    elif record.draws:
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
    advice = " ".join([advice, *_describe_search(record)])
    return Diagnosis(not (doubtful or record.trouble), doubtful, table, mismatch.k_hat, advice)
