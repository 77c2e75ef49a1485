"""Rank models by their cross-validation on the same data."""

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..errors import AccuracyWarning
from .scores import CrossValidation, Data, data_of, error_of_sum

_ROUNDING = 1e-6  # relative; the same data in float32 and in float64 differ by less


def compare(scores: Mapping[str, CrossValidation]) -> pd.DataFrame:
    """A row for each model, best first. Example::

        compare({"pooled": pooled.cross_validate(), "varying": varying.cross_validate()})

    ``elpd_diff`` is a model's ``elpd`` less the best one's, and ``se_diff`` its standard error from
    the paired terms. ``doubtful`` counts the terms that could not be vouched for.

    :param scores: what ``cross_validate`` gave for each model, on the same data and groups.
    """
    ranked = rank(scores)
    best = next(iter(ranked.values()))
    if doubted := [name for name, cv in ranked.items() if cv.doubtful]:
        warnings.warn(
            f"The scores of {', '.join(map(repr, doubted))} have doubtful terms, which may be too "
            "high, so the ranking may be wrong. See the warning that cross_validate gave.",
            AccuracyWarning,
            stacklevel=2,
        )
    rows = [
        (cv.elpd, cv.se, cv.elpd - best.elpd, error_of_sum(cv.pointwise - best.pointwise))
        for cv in ranked.values()
    ]
    table = pd.DataFrame(rows, list(ranked), ["elpd", "se", "elpd_diff", "se_diff"])
    return table.assign(doubtful=[len(cv.doubtful) for cv in ranked.values()])


def rank(scores: Mapping[str, CrossValidation]) -> dict[str, CrossValidation]:
    """Best first. Refuses scores that cannot be compared."""
    if not isinstance(scores, Mapping):
        raise TypeError(
            f"Expected a dict from each model's name to its cross_validate(), but got a "
            f"{type(scores).__name__}."
        )
    for name, cv in scores.items():
        if not isinstance(cv, CrossValidation):
            raise TypeError(
                f"{name!r} is a {type(cv).__name__}. Pass what its cross_validate() returns."
            )
    if len(scores) < 2:
        raise ValueError(f"A comparison needs at least two models, but got {len(scores)}.")
    first = max(scores, key=lambda name: np.isfinite(data_of(scores[name]).digest).sum())
    for name, cv in scores.items():
        if why := _difference(data_of(scores[first]), data_of(cv)):
            raise ValueError(
                f"{first!r} and {name!r} were not scored on the same data: {why}. Cross-validate "
                "both on the same observations, in the same order and units, with the same groups."
            )
    return dict(sorted(scores.items(), key=lambda item: -np.nan_to_num(item[1].elpd, nan=-1e300)))


def _difference(a: Data, b: Data) -> str:
    if len(a.codes) != len(b.codes):
        return f"they have {len(a.codes):,} and {len(b.codes):,} observations"
    sizes = np.nan_to_num(np.abs(a.digest))
    sizes += np.median(sizes)  # a small digest may be what is left where larger numbers cancel
    checks = (
        (np.abs(a.digest - b.digest) > _ROUNDING * sizes, "values"),
        (~np.isclose(a.weights, b.weights), "weights"),
        (a.codes != b.codes, "groups"),
    )
    for differs, what in checks:
        if differs.any():
            return f"their {what} differ, first at observation {differs.argmax()}"
    return ""
