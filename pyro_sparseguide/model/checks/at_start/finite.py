"""Where the density is not finite at the first start: look for another, or name the cause."""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
import torch

from ....upstream.of_pyro import validation
from ...density.terms import is_data
from ...running import tensors_in
from .values import count, describe_outside, describe_parameters, has_finite_terms

_ENOUGH = 8  # finite starts to choose among: the first may lie at the very edge of the finite
_DOUBLINGS = 8  # of the reach over all the tries, from 2 to 512 in unconstrained space


def other_start(
    evaluate: Callable, first: np.ndarray, free: np.ndarray, logarithms: np.ndarray, tries: int
) -> np.ndarray | None:
    """The best of a few points where the value and the gradient are finite, if there are any.

    Ever wider draws around the first start alternate with ever larger scales, which are what
    brings data back from a tail that rounds to zero.

    :param free: a mask of the coordinates that may move.
    """
    rng, found = np.random.default_rng(0), []
    for k in range(tries):
        reach, move = 2.0 ** (1 + _DOUBLINGS * k / tries), np.zeros(len(first))
        if k % 3:  # signs in common suit a bound that every element of a site must clear
            move += reach * rng.uniform(-1, 1, len(first) if k % 3 == 1 else 1)
        move[logarithms] = 2 * np.log(reach) * (rng.uniform(-1, 1, len(logarithms)) if k % 3 else 1)
        point = first + free * move
        value, gradient = evaluate(point, True)
        if np.isfinite(value) and np.isfinite(gradient).all():
            found.append((value, k, point))
        if len(found) == _ENOUGH:
            break
    return max(found)[2] if found else None


def refuse_start(
    sites: list[dict[str, Any]],
    terms: list[tuple[str, torch.Tensor]],
    gradient: Callable[[torch.Tensor], np.ndarray],
) -> NoReturn:
    """Name the most telling cause that a run at the start shows."""
    with validation(False):
        for site in sites:
            _check_values(site)
    for name, term in terms:
        if (bad := ~term.isfinite()).any():
            raise ValueError(
                f"Site {name!r} has log density {term[bad][0].item()} at the starting point, in "
                f"{count(bad, 'terms')}, and no other start that was tried is finite. Look for nan "
                "or infinite covariates and invalid distribution parameters there, or give a start "
                "with init_loc_fn."
            )
    for name, term in terms:
        if not np.isfinite(gradient(term.sum())).all():
            raise ValueError(
                f"Site {name!r} has a finite log density but a nan gradient, or an infinite one. "
                "Look for nan or infinite values that reach a solve, a softmax or a custom "
                "function, even in masked rows, and for a function at a point where it has no "
                "derivative. Replace such values with finite ones (torch.nan_to_num), and keep "
                "them masked."
            )
    raise ValueError("The model's log density overflows at the start. Pass init_loc_fn.")


def _check_values(site: dict[str, Any]) -> None:
    """Invalid parameters, or data out of bounds. ``nan`` has a message of its own."""
    if has_finite_terms(site) or any(t.isnan().any() for t in tensors_in(site["fn"])):
        return
    if fault := describe_parameters(site):
        raise ValueError(f"No start has a finite log density. {fault}")
    if is_data(site) and (fault := describe_outside(site)):
        raise ValueError(f"{fault} If the bounds are latent, start them wider with init_loc_fn.")
