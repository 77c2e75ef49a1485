"""Cross-validate a posterior, and say what is left in doubt."""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch

from ..errors import name_sites
from ..graph.coordinates.change import from_model
from ..linalg.gaussian import chunks
from ..model.bound import BoundModel
from ..model.density.observations import Observed, describe_unread, weights_of
from ..progress import Report
from ..structure.sparsity import Sparsity
from .integration.blocks import Blocks
from .labels import read_groups
from .likelihood import trace_likelihood
from .refit import Refitter
from .scores import CrossValidation, Data
from .stages import Scorer
from .weights import Estimates, estimate

_LEAST_DRAWS, _MOST_DRAWS = 256, 4000  # fewer show no tail of the weights
_MOST_NUMBERS = 4e7  # in those draws, which is 320 MB
_MOST_SHOWN = 5  # labels in a warning
_TRIAL_DRAWS = 8  # at which masks that depend on latents are read


class Caveats(NamedTuple):
    """How a result's draws fall short of plain draws of the posterior."""

    #: Why they may not be the posterior's at all, with the remedy; else empty.
    distrust: str
    #: Whether they mix several modes, which a refit would not find again.
    is_mixture: bool = False
    #: Whether the locals come from a Gaussian matched to the chains' moments, as in a large model.
    is_approximate: bool = False


class FittedModel(NamedTuple):
    """What cross-validation needs of a result."""

    bound: BoundModel
    #: Gives up to so many distinct unconstrained draws, in the chains' order.
    draws: Callable[[int, np.random.Generator], np.ndarray]
    sparsity: Sparsity
    #: The coordinates that chains watch.
    watched: np.ndarray
    caveats: Caveats


def cross_validate(
    fitted: FittedModel,
    groups: Any,
    sites: str | Sequence[str] | None,
    max_refits: int,
    rng: np.random.Generator,
    report: Report,
) -> tuple[CrossValidation, list[str]]:
    """Also returns the warnings to give."""
    bound, caveats = fitted.bound, fitted.caveats
    bound.check_whole("cross-validate")
    draws = fitted.draws(
        int(np.clip(_MOST_NUMBERS / bound.layout.dim, _LEAST_DRAWS, _MOST_DRAWS)), rng
    )
    observed, unread = bound.observations(draws[:: -(-len(draws) // _TRIAL_DRAWS)], sites)
    if not any(each.counted.any() for each in observed.values()):
        advice = describe_unread(unread, "sites") if unread else "Give a site data with obs=."
        raise ValueError(f"The model has no observations to leave out. {advice}")
    codes, labels = read_groups(groups, observed)
    data = Data(codes, *map(np.concatenate, zip(*map(_digest, observed.values()))))
    done, refitted = 0, list[int]()

    def advance(count: int, found: Estimates) -> None:
        nonlocal done
        report(done := done + count, found.doubtful.sum())

    if (likelihood := trace_likelihood(bound, observed, fitted.sparsity.change)) is None:
        found = estimate(-_through_pyro(bound, draws, observed, data))
        fix = "Draws were only reweighted, as for any model that branches or runs untraced."
    else:
        for rows in chunks(len(draws), 4 * bound.layout.dim) if likelihood.change else ():
            draws[rows] = from_model(likelihood.change, draws[rows])
        scorer = Scorer(likelihood, codes, draws, rng, advance)
        scorer.reweight()
        scorer.integrate(
            Blocks(likelihood, codes, fitted.sparsity.globals, bound.layout.unbounded())
        )
        found = scorer.found
        worst = np.flatnonzero(found.doubtful)
        worst = worst[np.argsort(-found.spread[worst], kind="stable")]
        fix = f"Pass max_refits={len(worst)} to fit the model again without each."
        if len(worst) <= max_refits:
            fix = "Refits did not settle them either. Leave out smaller groups, or tighten priors."
        if caveats.is_mixture:
            fix = "A posterior with several modes is not refitted. Leave out smaller groups."
        elif len(worst := worst[:max_refits]) and not caveats.distrust:
            refitter = Refitter(likelihood, bound.layout, draws, fitted.watched, rng)
            for k in worst.tolist():
                if (value := refitter.score(np.flatnonzero(codes == k))) is not None:
                    found.value[k], found.error[k] = value, 0.0
                    refitted.append(k)
                advance(1, found)
    doubted = found.doubtful | bool(caveats.distrust)
    named = pd.Series(labels)  # NumPy would list some dates as integers
    lists = named[doubted].tolist(), named[sorted(refitted)].tolist()
    scores = CrossValidation(found.value, labels, *lists, data)
    notes = [describe_unread(unread, "sites")] if unread else []
    if doubtful := scores.doubtful:
        shown = ", ".join(map(repr, doubtful[:_MOST_SHOWN]))
        shown += ", ..." * (len(doubtful) > _MOST_SHOWN)
        notes.append(
            f"Cross-validation cannot vouch for {len(doubtful):,} of {len(labels):,} terms "
            f"({shown}), which are listed in doubtful and may be too high. "
            + (caveats.distrust or fix)
        )
    return scores, notes + _describe_biases(fitted, len(labels))


def _describe_biases(fitted: FittedModel, terms: int) -> list[str]:
    """What makes every term a little too high."""
    notes, params = [], fitted.bound.params
    if fitted.caveats.is_approximate:
        notes.append(
            "The fit is too large to keep draws of its locals, and their approximation can make "
            f"each term about 0.001 too high, or {terms / 1000:,.0f} nats in all. For a "
            "closer total, cross-validate the draws of refine()."
        )
    if learned := [name for name, (_, support) in params.items() if support is not None]:
        notes.append(
            f"The parameters at {name_sites(learned)} were learned from all the data and are not "
            "learned again, so the elpd is too high by up to a nat or so for each of their "
            "elements. Give them priors with pyro.sample to have them cross-validated."
        )
    return notes


def _digest(observed: Observed) -> tuple[np.ndarray, np.ndarray]:
    """A number for each observation's value, and its weight."""
    site, value, counted, _ = observed
    weights = torch.as_tensor(weights_of(site)).detach().double().expand(counted.shape)[counted]
    if value is None:
        return np.full(len(weights), np.nan), weights.numpy()
    flat = value[counted].double().reshape(len(weights), prod(value.shape[counted.dim() :])).numpy()
    return flat @ np.sqrt(np.arange(1, flat.shape[1] + 1)), weights.numpy()


def _through_pyro(
    bound: BoundModel, draws: np.ndarray, observed: dict[str, Observed], data: Data
) -> np.ndarray:
    """Each set's log likelihood, with a row for each draw."""
    sums, parts = sp.csr_array((data.weights, (np.arange(len(data.codes)), data.codes))), []
    for rows in chunks(len(draws), len(data.codes) // 8 + 1):
        found = bound.observations(draws[rows], list(observed)).sites
        terms = [(found[name].log_likelihood, each.counted) for name, each in observed.items()]
        parts.append(
            np.hstack([x[:, counted].numpy() for x, counted in terms if x is not None]) @ sums
        )
    return np.concatenate(parts)
