"""The stage of ``fit`` that finds the Gaussian."""

from dataclasses import replace

import numpy as np

from ..progress import progress
from ..variational.adadelta import AdadeltaFit
from ..variational.choice import fit_natural, run_loop
from ..variational.objective import Objective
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
    return Solution(study, objective, outcome)
