"""The stage of ``fit`` that finds the Gaussian."""

from dataclasses import replace

import numpy as np

from ..graph.coordinates.change import from_model
from ..guide.sparse_gaussian import core_of
from ..linalg.gaussian import Gaussian
from ..model.prototype import init_to_centre
from ..progress import Report, progress
from ..variational.adadelta import AdadeltaFit
from ..variational.choice import fit_natural, run_loop
from ..variational.multistart import Modes
from ..variational.multistart.fits import Fitter
from ..variational.multistart.modes import ModeSearch
from ..variational.multistart.priors import Priors
from ..variational.objective import Objective, Outcome
from ..variational.schedule.limits import Limits
from ..variational.schedule.natural import UNSETTLED
from .stages import Problem, Solution


def find_gaussian(problem: Problem) -> Solution:
    request, joint, (sparsity, start, _) = problem.request, problem.traced.joint, problem.start
    ranks, dim = request.ranks, start.dim
    loc = np.append(start.loc, joint.start[dim:])
    start = replace(start, loc=ranks.from_first(loc))
    dense = np.isin(np.arange(dim), ranks.shared) if request.shared else sparsity.globals
    density, logarithms = problem.traced.density_in(sparsity.change), joint.layout.logarithms()
    objective = Objective(density, joint.names(), dim, dense, logarithms, request.seed, ranks)
    with progress(request.progress_bar, "fit", "steps", "ELBO") as report:
        if request.paper:
            of_covariance = problem.adapter.of_covariance
            loop = AdadeltaFit(objective, start, of_covariance, request.max_steps, report)
            outcome, modes = run_loop(loop), Modes(skipped="the paper's algorithm has one start")
        else:
            outcome, modes = _fit_and_search(problem, objective, start, report)
    return Solution(problem, objective, outcome, modes)


def _reason_to_stay(problem: Problem, outcome: Outcome) -> str:
    """Why no other start is to be tried, if none is."""
    request = problem.request
    core = core_of(request.guide)
    if core.found is not None:
        return "a trained guide chose the start"
    if core.options.init_loc_fn is not init_to_centre:
        return "init_loc_fn chose the start"
    crawled = outcome.trouble.startswith(UNSETTLED) and request.max_steps is None
    return "the first fit did not converge" if outcome.trouble and not crawled else ""


def _fit_and_search(
    problem: Problem, objective: Objective, start: Gaussian, report: Report
) -> tuple[Outcome, Modes]:
    prototype, most, found = problem.prototype, problem.request.max_steps, problem.start.found
    layout, default = prototype.layout, prototype.start[: objective.latents]
    default = from_model(problem.start.sparsity.change, default)
    rough = problem.request.only_starts_chains(learns=objective.latents < objective.dim)
    disposable = rough and not problem.request.guide_given

    def fit(start: Gaussian, limits: Limits, pinned: int | None) -> Outcome:
        steps = min(filter(None, (limits.steps, most)), default=None)
        limits = limits._replace(steps=steps, rough=limits.rough or rough, disposable=disposable)
        return fit_natural(objective, start, found, limits, report, pinned)

    def priors(varied: np.ndarray) -> Priors:
        dense = objective.globals[: objective.latents]
        return Priors(layout, prototype.latents, default, varied, dense, objective.rng)

    first = fit(start, Limits(), None)
    if not objective.ranks.is_alone:
        return first, Modes(skipped="the model is spread over ranks")
    graph = start.pattern.graph() if found is None else found.graph
    search = ModeSearch(Fitter(objective, fit), layout, graph, rough)
    return search.run(first, priors, _reason_to_stay(problem, first))
