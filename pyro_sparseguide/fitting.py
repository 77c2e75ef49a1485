"""``fit``: from a model and its data to a result, in one call."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyro
import torch

from . import sharing
from .errors import ConvergenceWarning, check_count, name_sites
from .graph.density import CompiledDensity
from .guide.baselines import BASELINES, read_baseline, write_baseline
from .guide.setup import choose_structure, subsampled_plates
from .guide.sparse_gaussian import AutoSparseGaussian
from .inference.adadelta import AdadeltaFit
from .inference.loops import fit_natural, progress, run_loop
from .inference.problem import Problem
from .inference.team import ProcessGroup, Team
from .linalg.gaussian import Gaussian
from .linalg.ordering import dense_rows
from .results.result import FitResult
from .results.source import Source, read_arguments
from .seeds import resolve_seed, seeded
from .structure.factor import Structure, sites_of
from .structure.interactions import Interactions
from .target.prototype import Prototype, init_to_centre
from .target.running import Call, store_restored_on_error
from .target.target import Target


def fit(
    model: Callable,
    model_args: Sequence[Any] = (),
    model_kwargs: dict[str, Any] | None = None,
    *,
    guide: Any = None,
    method: str = "auto",
    max_steps: int | None = None,
    seed: int | None = None,
    progress_bar: bool | None = None,
    shared: Sequence[str] | None = None,
) -> FitResult:
    """Fit a sparse Gaussian to a model's posterior, with nothing to tune.

    The model is traced once and compiled; one that cannot be traced is run through Pyro at each
    draw. Any ``pyro.param`` in it is learned too. Ctrl-C returns the fit so far. If the fit has
    not converged, a warning says why and ``converged`` is false. Example::

        result = fit(model, (x, group, y))
        print(result.summary())

    :param guide: an :class:`AutoSparseGaussian` to fill in or train further. Pyro's
        ``AutoDiagonalNormal`` or ``AutoMultivariateNormal`` gets the paper's Algorithm 1.
    :param method: ``"natural"`` for natural gradients, ``"adadelta"`` for the paper's algorithm,
        or ``"auto"``, which is the first unless the guide is one of Pyro's.
    :param max_steps: stop after this many steps, converged or not.
    :param seed: makes the run repeatable, and leaves the global random state as it was.
    :param progress_bar: by default shown on a terminal or in a notebook, after a second.
    :param shared: under ``torch.distributed``, the sites that all ranks have in common. Each rank
        passes its own groups and rows.
    """
    args, kwargs = read_arguments(model_args, model_kwargs)
    guide = AutoSparseGaussian(model) if guide is None else guide
    paper = _check_options(model, guide, method, max_steps, shared)
    team = Team() if shared is None else ProcessGroup()
    seed = team.gather(resolve_seed(seed))[0]
    with seeded(seed), store_restored_on_error(), torch.inference_mode(False):
        with sharing.failing_together(team):
            prototype, target, structure, found, start = _prepare(
                Call(model, args, kwargs), guide, shared or (), team
            )
        dim, dense = structure.dim, structure._globals
        loc = np.append(start.loc, target.start[dim:])
        if shared is not None:
            sharing.agree(target, structure, shared, team)
            loc[team.shared] = team.gather(loc[team.shared])[0]
            dense = np.isin(np.arange(dim), team.shared)
        logarithms = target.layout.logarithms()
        problem = Problem(target.density, target.names(), dim, dense, logarithms, seed, team)
        start = replace(start, loc=loc)
        with progress(progress_bar if team.rank == 0 else False, "fit", "steps", "ELBO") as report:
            if paper:
                baseline = isinstance(guide, BASELINES)
                outcome = run_loop(AdadeltaFit(problem, start, baseline, max_steps, report))
            else:
                outcome = fit_natural(problem, start, found, max_steps, report)
        loc = outcome.gaussian.loc
        gaussian = replace(outcome.gaussian, loc=loc[:dim])
        target.set_params(loc)
        if isinstance(guide, BASELINES):
            gaussian = write_baseline(guide, gaussian)
            structure = replace(structure, _pattern=gaussian.pattern)
        else:
            guide._install(prototype.layout, structure, gaussian, prototype.batch_sizes)
            guide._checker.accept(prototype.given, prototype)
        elbo = problem.given(loc[dim:]).estimate_elbo(gaussian)
    if isinstance(target.density, CompiledDensity):
        target.density.release()
    if outcome.trouble:
        warnings.warn(f"The fit has not converged: {outcome.trouble}.", ConvergenceWarning, 2)
    known = pyro.get_param_store()._constraints
    params = {n: (leaf.detach().clone(), known.get(n)) for n, leaf in target.params.items()}
    source = Source(model, (args, kwargs), target.layout, params, loc[:dim], team.size > 1, target)
    return FitResult(guide, structure, source, replace(outcome, gaussian=gaussian), elbo)


class _Prepared(NamedTuple):
    prototype: Prototype
    target: Target
    structure: Structure
    found: Interactions | None  # the model's interactions, if Hessians can be read from them
    start: Gaussian


def _check_options(model: Any, guide: Any, method: str, max_steps: Any, shared: Any) -> bool:
    """Returns whether to run the paper's algorithm."""
    if not callable(model):
        raise TypeError(f"model must be callable, but got {model!r}.")
    if method not in ("auto", "natural", "adadelta"):
        raise ValueError(f"method must be 'auto', 'natural' or 'adadelta', but got {method!r}.")
    check_count("max_steps", 1 if max_steps is None else max_steps)
    if not isinstance(guide, (AutoSparseGaussian, *BASELINES)):
        raise TypeError(
            "guide must be an AutoSparseGaussian, AutoDiagonalNormal or AutoMultivariateNormal, "
            f"but got {guide!r}. Train other guides with pyro.infer.SVI."
        )
    baseline = isinstance(guide, BASELINES)
    if baseline and method == "natural":
        raise ValueError(
            "method='natural' needs an AutoSparseGaussian. Use method='adadelta', or pass "
            "AutoSparseGaussian(model, structure='diagonal') or structure='dense'."
        )
    paper = baseline or method == "adadelta"
    if shared is not None and (isinstance(shared, str) or not shared or paper):
        raise ValueError("shared must be a list of site names, and needs the natural method.")
    return paper


def _prepare(call: Call, guide: Any, shared: Sequence[str], team: Team) -> _Prepared:
    """Trace the model and choose the pattern. A sparse guide is left unchanged."""
    prototype = Prototype(call, getattr(guide, "_init_loc_fn", init_to_centre), honour=True)
    layout = prototype.layout
    cut = [p.name for site in layout for p in site.plates if p.name in prototype.unexpanded]
    if cut:
        raise ValueError(
            f"The model sees only a subsample of plate {cut[0]!r}, which holds latents. Give fit "
            "all the data, or pass create_plates to AutoSparseGaussian and train it with SVI."
        )
    target = Target(prototype, sharing.prior_weights(prototype, shared, team))
    target.density  # noqa: B018 - its errors belong with the other ranks' set-up errors
    found = target.interactions(getattr(guide, "_max_nnz", 0))
    if isinstance(guide, BASELINES):
        start = read_baseline(guide, layout, call.args, call.kwargs)
        structure = Structure(
            start.pattern, layout.sizes, dense_rows(found.graph), 0, _supplied=True
        )
        return _Prepared(prototype, target, structure, None, start)
    if guide.prototype_trace is None:
        last = sharing.shared_coordinates(target, shared)
        found = sharing.join_shared(found, last) if shared else found
        plates = subsampled_plates(guide, prototype)
        structure = choose_structure(guide, layout, lambda: found, plates, last)
        start = Gaussian.diagonal(prototype.start, structure._pattern, guide._init_scale)
    else:
        guide._layout.check_same(layout)
        structure, start = guide.structure, guide._gaussian()
    rows, columns = found.graph.nonzero()
    outside = structure._pattern.locate(rows, columns) < 0
    if outside.any() and not (structure.truncated or structure._supplied):
        raise ValueError(
            "The guide's pattern does not fit these data: elements of "
            f"{name_sites(sites_of(layout.sizes, rows[outside]))} now interact in other ways, as "
            "after a change of grouping. Leave out guide=, or build a new guide."
        )
    usable = found.complete and (structure.truncated or not outside.any())
    return _Prepared(prototype, target, structure, found if usable else None, start)
