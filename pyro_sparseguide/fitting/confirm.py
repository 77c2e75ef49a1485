"""The stage of ``fit`` that checks the answer through Pyro, and fits again if the start misled."""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from ..distributed.shared_sites import failing_together
from ..graph.coordinates.change import to_model
from ..model.checks.at_answer.replay import CATCHES
from ..model.checks.at_answer.review import Findings, draws_wanted, review
from ..progress import interruptible
from ..variational.choice import INTERRUPTED
from ..variational.schedule.natural import UNSETTLED
from ..variational.step.stepper import STUCK
from .search import find_gaussian
from .stages import Problem, Solution, trace_model

_MOST_FITS = 3  # each from where the last arrived; a model that still surprises gets a warning
_LINK_POINTS = 3  # draws at which a branching model's links are read


def find_confirmed_gaussian(problem: Problem) -> Solution:
    request, history = problem.request, list[float]()
    for attempt in range(1, _MOST_FITS + 1):
        solution = find_gaussian(problem)
        history, trouble = history + solution.outcome.history, solution.outcome.trouble
        if trouble == INTERRUPTED:
            break
        findings = interruptible(partial(check_answer, solution, _draws(solution)), lambda: None)
        if findings is None:
            trouble = INTERRUPTED
            break
        left = request.max_steps and request.max_steps - len(history)
        again = findings.obstacle or findings.stale
        # A false wall unsettles a fit, and so does a pattern that lacks links.
        lacking = findings.stale and trouble.startswith((UNSETTLED, STUCK))
        mends = not trouble or lacking or findings.obstacle == CATCHES
        if again and mends and attempt < _MOST_FITS and (left is None or left > 0):
            joint = problem.traced.joint
            joint.move_to(
                to_model(problem.start.sparsity.change, solution.outcome.gaussian.loc.copy())
            )
            parts = problem.adapter, problem.prototype, problem.state, joint, findings.obstacle
            problem = trace_model(request._replace(max_steps=left), *parts)
            continue
        # Chains mend an unsettled Gaussian, but they do not learn the model's own parameters.
        mendable = (
            request.max_steps is None and solution.objective.latents == solution.objective.dim
        )
        unsettled = mendable and trouble.startswith((UNSETTLED, STUCK))
        is_start = (unsettled or not trouble) and not (findings.trouble or again)
        solution = solution._replace(is_start=is_start)
        trouble = "; and ".join(filter(None, [trouble, findings.trouble or again]))
        break
    return solution._replace(outcome=replace(solution.outcome, history=history, trouble=trouble))


def check_answer(solution: Solution, draws: np.ndarray) -> Findings:
    """Review the model at draws of an answer. Under ranks, all get the same findings.

    Raises ``ValueError`` if a fit that has converged lies where Pyro refuses the model.

    :param draws: in the Gaussian's coordinates; ``draws_wanted`` says how many are enough.
    """
    (request, adapter, _, traced, start, _), objective, outcome, *_ = solution
    params, settled = outcome.gaussian.loc[objective.latents :], not outcome.trouble
    points = np.hstack([to_model(start.sparsity.change, draws), np.tile(params, (len(draws), 1))])
    with failing_together(request.ranks):
        findings = review(traced, points)
        if findings.refusal and settled:
            raise ValueError(findings.refusal)
        if traced.branches and start.found is not None and not start.sparsity.truncated:
            traced.joint.visited += list(points[:_LINK_POINTS])
            if (traced.interactions(adapter.options.max_nnz).graph > start.found.graph).nnz:
                findings = findings._replace(stale="a branch links its latents in new ways there")
    views = request.ranks.gather(findings)
    return Findings(*(next(filter(None, column), "") for column in zip(*views)))


def _draws(solution: Solution) -> np.ndarray:
    problem, gaussian, dim = solution.problem, solution.outcome.gaussian, solution.objective.latents
    rng, pattern = np.random.default_rng([problem.request.seed, 0, 1]), gaussian.pattern
    noise = rng.standard_normal((draws_wanted(problem.traced, solution.objective.work) // 2, dim))
    if problem.adapter.of_covariance:
        offsets = noise @ sp.csc_array((gaussian.values, pattern.rows, pattern.starts)).T
    else:
        offsets = replace(gaussian, loc=np.zeros(dim)).place(noise)
    return gaussian.loc[:dim] + np.concatenate([offsets, -offsets])
