"""The last stage of ``fit``: go beyond the Gaussian, or find out where it is doubtful."""

import numpy as np

from ..graph.density import CompiledDensity
from ..model.review import draws_wanted
from ..model.selection import global_sites, select_sites
from ..progress import is_interrupt, progress
from ..results.diagnosis import by_site
from ..results.record import Correction, FitRecord
from ..results.spaces import constrainer, open_space
from ..sampling.attempt import Attempt
from ..sampling.correction import correct
from ..sampling.diagnostics import DOUBTFUL_SCORE, measure_mismatch
from ..sampling.space import Space
from .confirm import check_answer
from .stages import Fitted, Solution

_SMALL_BUDGET = 1.5e9  # work that any model may take: a few seconds
#: A natural step costs about this many gradients, and the second number for each entry of a column.
_STEP_GRADIENTS = (8, 2.0)
_SHARE_OF_FIT = 1.2  # at scale, with room for the last block of sweeps to end within twice
_CHECK_WORK = 1e8  # for the gradients that judge a Gaussian which could not be corrected


def correct_fit(fitted: Fitted) -> FitRecord:
    solution, record = fitted
    request, _, _, traced, start = solution.study
    if not request.correct or record.outcome.trouble:
        return record
    try:
        ranks = request.ranks if request.shared else None
        space = open_space(record, request.seed, ranks, start.found or False)
        constrain = constrainer(record.bound.layout, space.watched)
        with progress(request.progress_bar, "correct", "gradients", "log p") as report:
            with np.errstate(all="ignore"):
                attempt = correct(space, constrain, _budget(record, space), report)
        correction = _by_site(record, space, _confirm(solution, attempt))
    except (KeyboardInterrupt, SystemError) as error:
        if not is_interrupt(error):
            raise
        names = [site.name for site in select_sites(record.bound.layout, record.sparsity, None)]
        correction = Correction(None, None, "was interrupted", names, {})
    if isinstance(traced.density, CompiledDensity):
        traced.density.release()
    if record.outcome.doubts:  # the mass of another mode is not in the estimate
        correction = correction._replace(log_evidence=None)
    return record._replace(correction=correction)


def _confirm(solution: Solution, attempt: Attempt) -> Attempt:
    """The corrected draws reach further than the Gaussian's, at which the model was checked."""
    if attempt.draws is None or attempt.failure:
        return attempt
    rng, dim = np.random.default_rng(solution.study.request.seed), solution.objective.latents
    draws = attempt.draws.sample(
        draws_wanted(solution.study.traced, solution.objective.work), rng, np.arange(dim)
    )
    findings = check_answer(solution, draws)
    if reason := findings.trouble or findings.obstacle:
        failure = f"reached values at which the model is not what was fitted ({reason})"
        return attempt._replace(failure=failure, moved=np.ones(dim, bool))
    return attempt


def _budget(record: FitRecord, space: Space) -> float:
    longest = space.ranks.max(np.diff(space.pattern.starts).max())
    steps = min(len(record.outcome.history), 300)  # more were cheap first-order ones
    gradients = steps * (_STEP_GRADIENTS[0] + _STEP_GRADIENTS[1] * min(longest, 16))
    return max(_SMALL_BUDGET, _SHARE_OF_FIT * gradients * space.work)


def _by_site(record: FitRecord, space: Space, attempt: Attempt) -> Correction:
    layout, ess = record.bound.layout, {}
    if attempt.ess is not None:
        least = {s.name: np.fmin.reduce(attempt.ess[s.coordinates], initial=np.nan) for s in layout}
        ess = {name: float(value) for name, value in least.items() if not np.isnan(value)}
    if not attempt.failure:
        return Correction(attempt.draws, attempt.log_evidence, "", [], ess)
    count = int(np.clip(_CHECK_WORK // space.work, 48, 1000))
    scores = measure_mismatch(space, count).scores
    if attempt.moved is not None:
        scores[attempt.moved] = np.maximum(scores[attempt.moved], 1)
    gaussian = by_site(record, scores)
    doubtful = {name for name, score in gaussian.items() if score > DOUBTFUL_SCORE}
    if record.sparsity.truncated or record.sparsity.supplied and space.graph is None:
        # Missing links hide whole ridges, which gradients along one coordinate do not show.
        doubtful |= set(gaussian) - {site.name for site in global_sites(layout, record.sparsity)}
    if not space.ranks.max(bool(doubtful)):  # nothing speaks against the Gaussian
        return Correction(None, None, attempt.failure, [], {})
    if attempt.unsure is not None:
        doubtful |= {name for name, share in by_site(record, 1.0 * attempt.unsure).items() if share}
    names = sorted(doubtful or gaussian, key=lambda name: -gaussian[name])
    return Correction(attempt.draws, None, attempt.failure, names, ess if attempt.draws else {})
