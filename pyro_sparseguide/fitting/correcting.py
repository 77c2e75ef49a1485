"""The last stage of ``fit``: go beyond the Gaussian, and say what is left in doubt."""

from dataclasses import replace

import numpy as np

from ..graph.coordinates.change import to_model
from ..model.checks.at_answer.replay import describe_noise
from ..model.checks.at_answer.review import draws_wanted
from ..model.selection import select_names
from ..progress import interruptible, progress
from ..results.record import FitRecord
from ..results.targets import open_target
from ..sampling.driver.mixture import correct_modes, doubt_modes, split_by_mode
from ..sampling.driver.verdict import Cause, Doubt
from ..sampling.weighted import Remainder, WeightedDraws
from ..variational.multistart.findings import NOTABLE_LOG_MASS
from .confirm import check_answer
from .stages import Fitted, Solution

_LEAST_DRAWS = 4  # of a mode, for a review of the model there


def correct_fit(fitted: Fitted) -> FitRecord:
    solution, record = fitted
    (request, _, _, traced, start, _), layout = solution.problem, record.bound.layout
    notable = tuple(rival for rival in solution.modes.rivals if rival.log_mass > NOTABLE_LOG_MASS)
    doubts = doubt_modes(solution.modes._replace(rivals=notable), layout.sizes)
    record = record._replace(doubts=doubts, unsearched=solution.modes.skipped)
    if not (request.correct and solution.is_start):
        return record
    names = tuple(select_names(layout, record.sparsity, None))
    centre = to_model(record.sparsity.change, solution.outcome.gaussian.loc)
    if why := next(filter(None, request.ranks.gather(describe_noise(traced, centre))), ""):
        return record._replace(doubts=(*doubts, Doubt(Cause.MODEL, names, detail=why)))

    def run_chains() -> FitRecord:
        nonlocal record, doubts
        ranks = request.ranks if request.shared else None
        target = open_target(record, request.seed, ranks, start.found or False)
        with progress(request.progress_bar, "correct", "gradients", "ESS", 0) as report:
            with np.errstate(all="ignore"):
                correction, doubts = correct_modes(target, solution.modes, report)
        traced.release()
        if record.sparsity.change and correction.draws and correction.draws.remainder:
            # Stretching running sums to the chains' SDs would stretch their differences too.
            q, draws = target.gaussian, correction.draws
            rest = Remainder(q, q.regression(draws.coordinates))
            correction = correction._replace(draws=replace(draws, remainder=rest))
        record = record._replace(correction=correction, doubts=doubts)
        if correction.draws and record.is_verified and (why := _flaw(solution, correction.draws)):
            return record._replace(
                correction=correction._replace(log_evidence=None),
                doubts=(*doubts, Doubt(Cause.MODEL, names, detail=why)),
            )
        return record

    def so_far() -> FitRecord:
        ess = min(record.correction.ess.values(), default=0.0) if record.correction else 0.0
        return record._replace(doubts=(*doubts, Doubt(Cause.INTERRUPTED, names, ess)))

    record = interruptible(run_chains, so_far)
    traced.release()
    return record


def _flaw(solution: Solution, draws: WeightedDraws) -> str:
    """The chains reach further than the Gaussian's draws, at which the model was checked."""
    rng, dim = np.random.default_rng(solution.problem.request.seed), solution.objective.latents
    count = draws_wanted(solution.problem.traced, solution.objective.work)
    rivals = solution.modes.rivals
    points = draws.sample(count * (1 + len(rivals)), rng, np.arange(dim))
    home = replace(solution.outcome.gaussian, loc=solution.outcome.gaussian.loc[:dim])
    for own in split_by_mode(home, rivals, points):  # between modes, the model may well overflow
        if len(own) >= _LEAST_DRAWS:
            findings = check_answer(solution, own[:count])
            if why := findings.trouble or findings.obstacle:
                return why
    return ""
