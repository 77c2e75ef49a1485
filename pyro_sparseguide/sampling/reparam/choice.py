"""Choose what the conditional Gaussian is to cover, within an allowance of work."""

import numpy as np

from ...graph.runtime.lanes import LANES
from ...graph.runtime.simd import transposed
from ..target import Target
from .conditional import Conditional
from .expansion import LOWER, MAPPED, SCALE, TooLarge, expand
from .roles import depths, find_scales, forwards
from .spectral import Spectral, spectral_layers
from .terms import mean_taylor_terms, terms_of

_MOST_VALUES = 6e7  # of the tape's elements at the draws; their expansion takes up to 5 GB
_NARROW = 0.1  # of the draws' spread, over which parabolas are Taylor's
_FAR = 2.0  # times their spread, out to which the Gaussian must be proper

#: A layer that places some coordinates, its ``mapped``, given the others.
Straightener = Conditional | Spectral


def whitened_work(target: Target) -> float:
    """That of one gradient, in the space that the fitted Gaussian whitens."""
    return target.work + 2 * float(target.ranks.sum(target.gaussian.pattern.nnz))


def conditional_layers(target: Target, draws: np.ndarray, most: float) -> list[Straightener]:
    """Empty if there are no scales, or if the conditional Gaussian is too dear.

    Scales that are themselves locals get a layer of their own, above that of the other latents.

    :param draws: a row for each of a multiple of ``LANES``, from the posterior or near it.
    :param most: the work that it may take at each point.
    """
    tape, layers = target.tape, list[Straightener]()
    if tape is not None and (room := int(_MOST_VALUES / tape.size / LANES) * LANES):
        assert target.graph is not None
        depth = depths(np.diff(target.graph.indptr), target.layout)
        scales = find_scales(tape, np.pad(depth, (0, tape.ops[0].size - target.dim)))[: target.dim]
        if dense := spectral_layers(target, scales, most):
            return [*dense]
        local = np.ones(target.dim, bool)
        local[target.watched] = False
        lower, upper = ~scales, scales & local
        lower[target.shared] = False
        if upper.any():  # with the means that only they are drawn around
            upper |= lower & ~local & (target.graph @ upper) & ~(target.graph @ (lower & local))
            lower &= ~upper
        if scales.any():
            layers = _build(target, draws[:room], lower, upper, most)
        if scales.any() and not layers and (lower & local).any() and (lower & ~local).any():
            layers = _build(target, draws[:room], lower & local, upper & local, most)
    return [] if target.ranks.max(not layers) else layers


def _build(
    target: Target, draws: np.ndarray, lower: np.ndarray, upper: np.ndarray, most: float
) -> list[Straightener]:
    x = transposed(draws)
    bottom = _layer(target, draws, np.where(lower, MAPPED, SCALE), most, None)
    if bottom is None or not upper.any():
        return [bottom] if bottom else []
    bottom.locate(x)
    bottom.place(x)
    gradient = transposed(target.density.gradient(draws))
    bottom.pull(gradient)
    top = _layer(target, draws, np.select([lower, upper], [LOWER, MAPPED], SCALE), most, gradient)
    return [top, bottom] if top else [bottom]


def _layer(
    target: Target, draws: np.ndarray, roles: np.ndarray, most: float, gradient: np.ndarray | None
) -> Conditional | None:
    """:param gradient: at the draws, with the lower layer integrated out, if there is one."""
    tape, mapped, mean = target.tape, np.flatnonzero(roles == MAPPED), draws.mean(0)
    assert tape is not None and target.graph is not None
    roles, whole = roles.astype(np.int8), target.density.whole(draws)
    kinds, centre = forwards(tape, roles, np.bitwise_or), whole.mean(0)
    scaled = terms_of(tape, kinds == MAPPED | SCALE)
    if len(scaled.ops) == 1:
        return None
    # Wide parabolas see kinks and skew, but those of a softmax do not add up to a concave sum.
    # Where narrow ones fail too, only those that open downwards are kept.
    attempts = [(1.0, False), (_NARROW, False), (1.0, True)]
    for spread, concave in attempts[any(op.kind == "ceiling" for op in scaled.ops) :]:
        near = transposed(centre + spread * (whole - centre))
        try:
            swept = terms_of(tape, kinds & ~SCALE == MAPPED) if concave else scaled
            form = expand(swept, roles, near, concave, most)
            if gradient is None and not concave:
                rest = terms_of(tape, kinds == MAPPED)
                form = form.plus(*mean_taylor_terms(rest, target.graph, mapped, whole, most))
            layer = Conditional(form, mapped, mean, most)
        except TooLarge:
            return None
        if gradient is not None:
            layer.absorb(transposed(draws), gradient)
        layer.locate(far := transposed(mean + _FAR * (draws - mean)))
        if np.isfinite(far).all():
            return layer
    return None
