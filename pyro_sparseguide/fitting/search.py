"""The stage of ``fit`` that finds the Gaussian."""

from dataclasses import replace

import numpy as np

from ..guide.sparse_gaussian import core_of
from ..linalg.gaussian import Gaussian
from ..model.prototype import init_to_centre
from ..progress import Report, progress
from ..variational.adadelta import AdadeltaFit
from ..variational.choice import fit_natural, run_loop
from ..variational.multistart import Modes
from ..variational.multistart.modes import ModeSearch
from ..variational.multistart.starts import draw_starts
from ..variational.natural import UNSETTLED
from ..variational.objective import Objective, Outcome
from .request import Request
from .stages import Solution, Study


def find_gaussian(study: Study) -> Solution:
    request, joint, (sparsity, start, found) = study.request, study.traced.joint, study.start
    ranks, dim = request.ranks, start.dim
    loc = np.append(start.loc, joint.start[dim:])
    start = replace(start, loc=ranks.from_first(loc))
    dense = np.isin(np.arange(dim), ranks.shared) if request.shared else sparsity.globals
    density, logarithms = study.traced.density, joint.layout.logarithms()
    objective = Objective(density, joint.names(), dim, dense, logarithms, request.seed, ranks)
    with progress(request.progress_bar, "fit", "steps", "ELBO") as report:
        if request.paper:
            of_covariance = study.adapter.of_covariance
            loop = AdadeltaFit(objective, start, of_covariance, request.max_steps, report)
            outcome, modes = run_loop(loop), Modes(skipped="the paper's algorithm has one start")
        else:
            patience = 1.0 if _only_starts_chains(request, objective) else None
            outcome = fit_natural(
                objective, start, found, request.max_steps, report, None, patience
            )
            modes = Modes(skipped=_reason_to_stay(study, outcome))
            if not modes.skipped:
                outcome, modes = _look_elsewhere(study, objective, outcome, report)
    return Solution(study, objective, replace(outcome, doubts=_doubts(objective, modes)), modes)


def _only_starts_chains(request: Request, objective: Objective) -> bool:
    """Chains mend an unsettled Gaussian, but they do not learn the model's own parameters."""
    alone = objective.ranks.size == 1 and objective.latents == objective.dim
    return request.correct and request.max_steps is None and alone


def _doubts(objective: Objective, modes: Modes) -> tuple[str, ...]:
    if not modes.rivals and not len(modes.unlisted):
        return ()
    moved = np.concatenate([modes.unlisted, *(rival.coordinates for rival in modes.rivals)])
    sites, found = objective.sites(np.isin(np.arange(objective.dim), moved)), "other modes"
    if not len(modes.unlisted):
        mass = np.exp(modes.rivals[0].log_mass)
        found = f"another mode, with about {mass:.2g} times the mass of this one,"
    return (
        f"The posterior has {found} at other values of {sites}. The result describes one mode "
        "only: choose between them with a prior, a constraint or init_loc_fn.",
    )


def _reason_to_stay(study: Study, outcome: Outcome) -> str:
    """Why no other start is to be tried, if none is."""
    request = study.request
    core = core_of(request.guide)
    if core.found is not None:
        return "a trained guide chose the start"
    if core.options.init_loc_fn is not init_to_centre:
        return "init_loc_fn chose the start"
    crawled = outcome.trouble.startswith(UNSETTLED) and request.max_steps is None
    return "the first fit did not converge" if outcome.trouble and not crawled else ""


def _look_elsewhere(
    study: Study, objective: Objective, first: Outcome, report: Report
) -> tuple[Outcome, Modes]:
    prototype, most = study.prototype, study.request.max_steps

    def refit(start: Gaussian, steps: int | None, pinned: int | None) -> Outcome:
        steps = min(filter(None, (steps, most)), default=None)
        return fit_natural(objective, start, study.start.found, steps, report, pinned)

    def starts(varied: np.ndarray) -> np.ndarray:
        layout, latents = prototype.layout, prototype.latents
        return draw_starts(layout, latents, prototype.start, varied, objective.rng)

    return ModeSearch(objective, prototype.layout, refit).run(first, starts)
