"""The stage of ``fit`` that finds the Gaussian."""

from dataclasses import replace

import numpy as np

from ..guide.sparse_gaussian import core_of
from ..linalg.gaussian import Gaussian
from ..model.prototype import init_to_centre
from ..progress import Report, progress
from ..variational.adadelta import AdadeltaFit
from ..variational.choice import fit_natural, run_loop
from ..variational.modes import ModeSearch
from ..variational.natural import UNSETTLED
from ..variational.objective import Objective, Outcome
from ..variational.starts import draw_starts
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
            outcome = run_loop(loop)
        else:
            outcome = fit_natural(objective, start, found, request.max_steps, report)
            if _may_look_elsewhere(study, outcome):
                outcome = _look_elsewhere(study, objective, outcome, report)
    return Solution(study, objective, outcome)


def _may_look_elsewhere(study: Study, outcome: Outcome) -> bool:
    """A start of the user's own, or a trained guide, chooses the mode."""
    request = study.request
    core = core_of(request.guide)
    default = core.found is None and core.options.init_loc_fn is init_to_centre
    crawled = outcome.trouble.startswith(UNSETTLED) and request.max_steps is None
    return default and (crawled or not outcome.trouble)


def _look_elsewhere(study: Study, objective: Objective, first: Outcome, report: Report) -> Outcome:
    prototype, most = study.prototype, study.request.max_steps

    def refit(start: Gaussian, steps: int | None, pinned: int | None) -> Outcome:
        steps = min(filter(None, (steps, most)), default=None)
        return fit_natural(objective, start, study.start.found, steps, report, pinned)

    def starts(varied: np.ndarray) -> np.ndarray:
        layout, latents = prototype.layout, prototype.latents
        return draw_starts(layout, latents, prototype.start, varied, objective.rng)

    return ModeSearch(objective, prototype.layout, refit).run(first, starts)
