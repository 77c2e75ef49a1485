"""Find the scales: the few globals on which the spread of everything else depends."""

from functools import cache

import numpy as np

from ..linalg.triangular import solve
from .space import Space

# One SD of a global changes the others' whitened Hessian. Below both limits, HMC alone copes.
#: Half the squared change, summed: the share of the global's variance that a Gaussian misses.
_DIFFUSE_CHANGE = 0.15
#: The change in any one direction, which a few SDs further out makes a funnel.
_POINTED_CHANGE = 0.25
_MOST_SCALES = 6  # in more dimensions, neither interpolation nor independent proposals work
_MOST_CANDIDATES = 64
_MOST_SUSPECTS = 10  # globals, of which every pair is tested
#: A latent that is merely correlated with a scale shares its effect, but would not remove it.
#: Logarithms also tend to have a long tail, which jumps cover better than HMC.
_FAVOUR_LOGARITHMS = 2.5
_STANDS_OUT = 3.0  # over a crowd of similar candidates, of which holding a few gains nothing
_CHEAP = 1e5  # work; a dearer model has so many locals that one probe averages over enough


def find_scales(space: Space) -> np.ndarray:
    """Choose stepwise, each scale by its effect when the others are held still."""
    candidates = space.watched
    if len(candidates) > _MOST_CANDIDATES:
        candidates = candidates[np.isin(candidates, space.logarithms)][-_MOST_CANDIDATES:]
    probes = np.sign(space.noise(2 if space.work < _CHEAP else 1))
    # In the whitened space, the direction in which each candidate grows fastest.
    directions = {c: space.gaussian.whiten(np.arange(space.dim) == c) for c in candidates}
    favoured = set(candidates[np.isin(candidates, space.logarithms)])
    few = len(candidates) <= _MOST_SUSPECTS and not space.large

    @cache
    def effect(c: int, *given: int) -> float:
        held = np.empty((0, space.dim))
        for other in (*given, c):
            rest = _without(space, directions[other][None], held)
            held = np.vstack([held, rest / np.sqrt(space.square(rest))])
        others = [directions[k] for k in directions if few and k not in (c, *given)]
        suspects = np.reshape(others, (-1, space.dim))
        return _effect(space, held, probes, suspects) * (_FAVOUR_LOGARITHMS if c in favoured else 1)

    chosen, pool = list[int](), list(directions)
    while len(chosen) < min(_MOST_SCALES, space.size - 1):
        ranked = sorted(((effect(c, *chosen), c) for c in pool), reverse=True)
        pool = [c for size, c in ranked if size > 1]
        crowded = (
            len(pool) > 2 * _MOST_SCALES
            and ranked[0][0] < _STANDS_OUT * ranked[2 * _MOST_SCALES][0]
        )
        if not pool or chosen and crowded:
            break
        chosen.append(pool.pop(0))
        # A location can look like a scale until the true one is held, and then hide another.
        for c in chosen[:-1]:
            if effect(c, *(other for other in chosen if other != c)) < 1:
                chosen.remove(c)
                del directions[c]
                pool = [c for c in directions if c not in chosen]
    return np.array(chosen, int)


def _effect(space: Space, held: np.ndarray, probes: np.ndarray, suspects: np.ndarray) -> float:
    """Of the last held direction, as a multiple of what HMC copes with.

    :param suspects: directions in which a funnel is likeliest, and must not be left to chance.
    """
    change = _change(space, held, _without(space, probes, held))
    diffuse = space.square(change).mean() / 2 / _DIFFUSE_CHANGE
    # One step of the power method finds any other direction that stands out.
    tests = _without(space, np.vstack([change, suspects]), held)
    tests /= np.sqrt(space.square(tests) + 1e-300)[:, None]
    pointed = space.square(_change(space, held, tests)).max() / _POINTED_CHANGE**2
    return float(np.nan_to_num(max(diffuse, pointed)))


def _change(space: Space, held: np.ndarray, probes: np.ndarray) -> np.ndarray:
    """The change in the Hessian times each probe, as a mixed second difference of the gradient."""
    q = space.gaussian
    along = solve(q.pattern, q.values, held[-1], transpose=True)
    across = q.place(np.vstack([probes, -probes]))
    a, b, c, d = np.split(space.gradient(np.vstack([across + along, across - along])), 4)
    return _without(space, space.complete(q.whiten(a - b - c + d)) / 4, held)


def _without(space: Space, vectors: np.ndarray, held: np.ndarray) -> np.ndarray:
    for unit in held:
        vectors = vectors - np.outer(space.total(vectors * unit), unit)
    return vectors
