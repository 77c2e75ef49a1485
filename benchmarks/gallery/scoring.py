"""Whether draws are right, and the benchmark's rows and totals."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from statistics import median
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

MOST_SHIFT = 0.3  # of any median, in the reference's SDs
LEAST_WIDTH, MOST_WIDTH = 0.8, 1.25  # of any 90% interval, over the reference's
LEVELS = (0.05, 0.5, 0.95)
_LONG_TAIL = 4  # an interval's upper half over its lower, beyond which logarithms are compared
_SDS_IN_INTERVAL = 3.29  # of a Gaussian's central 90%

GOOD, WARNS, SILENT = OUTCOMES = "right and quiet", "warns", "wrong in silence"


class Extreme(NamedTuple):
    value: float
    site: str

    def __str__(self) -> str:
        return f"{self.value:.2f} ({self.site})"


class Score(NamedTuple):
    shift: Extreme
    narrowest: Extreme
    widest: Extreme

    @property
    def right(self) -> bool:
        shift, narrowest, widest = (extreme.value for extreme in self)
        return shift <= MOST_SHIFT and narrowest >= LEAST_WIDTH and widest <= MOST_WIDTH

    def __str__(self) -> str:
        return f"{self.shift}, {self.narrowest} to {self.widest}"


class Trial(NamedTuple):
    """One fit. If it raised, it has no score, and ``said`` is the error and not a warning."""

    seconds: float
    score: Score | None
    said: str = ""

    @property
    def outcome(self) -> str:
        if self.score is None:
            return SILENT
        return WARNS if self.said else GOOD if self.score.right else SILENT


class NutsRun(NamedTuple):
    seconds: float
    score: Score
    divergences: int


class Measurement(NamedTuple):
    name: str
    latents: int
    trials: Sequence[Trial]
    nuts: NutsRun | None

    @property
    def seconds(self) -> float:
        """Of the median fit that gave an answer."""
        return median([t.seconds for t in self.trials if t.score] or [math.inf])

    @property
    def speed_up(self) -> float:
        return self.nuts.seconds / self.seconds if self.nuts else math.nan


def score(draws: Mapping[str, ArrayLike], reference: Mapping[str, Any]) -> Score:
    """Over the reference's elements, to two decimals. A site's draws lie along its first axis."""
    scores = []
    for site, truth in reference.items():
        x = np.asarray(draws[site])
        found = np.quantile(x.reshape(len(x), -1)[:, truth["index"]], LEVELS, axis=0)
        true = np.array([truth["q05"], truth["q50"], truth["q95"]], dtype=float)
        tail = (true[0] > 0) & (true[2] - true[1] > _LONG_TAIL * (true[1] - true[0]))
        found[:, tail], true[:, tail] = np.log(found[:, tail].clip(1e-300)), np.log(true[:, tail])
        sd = np.where(tail, (true[2] - true[0]) / _SDS_IN_INTERVAL, truth["sd"])
        shift, width = abs(found[1] - true[1]) / sd, (found[2] - found[0]) / (true[2] - true[0])
        # A nan would lose every comparison, and so pass unseen.
        values = [math.inf if np.isnan(v) else v for v in (shift.max(), width.min(), width.max())]
        scores.append(Score(*(Extreme(round(float(v), 2), site) for v in values)))
    return worst(scores)


def worst(scores: Sequence[Score]) -> Score:
    shifts, narrowest, widest = zip(*scores)
    return Score(max(shifts), min(narrowest), max(widest))


def row(found: Measurement) -> dict[str, Any]:
    counts = Counter(trial.outcome for trial in found.trials)
    scores = [trial.score for trial in found.trials if trial.score]
    cells = {
        "model": found.name,
        "latents": f"{found.latents:,}",
        **{outcome: counts[outcome] for outcome in OUTCOMES},
        "worst shift, and range of widths": str(worst(scores)) if scores else "raised",
        "median `fit`": f"{found.seconds:.2f} s" if scores else "",
    }
    if nuts := found.nuts:
        verdict = "yes" if nuts.score.right else f"no: {nuts.score}"
        cells["NUTS"] = f"{nuts.seconds:.1f} s"
        cells["NUTS right"] = f"{verdict}; {nuts.divergences} divergent"
        cells["speed-up"] = f"{found.speed_up:.1f}x"
    return cells


def summary(everything: Sequence[Measurement]) -> str:
    counts = Counter(trial.outcome for found in everything for trial in found.trials)
    text = (
        f"{counts[GOOD]} of {counts.total()} fits right and quiet; {counts[WARNS]} warn; "
        f"{counts[SILENT]} wrong in silence or refused."
    )
    if beside := [found for found in everything if found.nuts]:
        slowest = min(beside, key=lambda found: found.speed_up)
        text += (
            f" NUTS is right on {sum(found.nuts.score.right for found in beside)} of {len(beside)}."
            f" Speed-up: median {median(found.speed_up for found in beside):.1f}x,"
            f" least {slowest.speed_up:.1f}x ({slowest.name})."
        )
    return text
