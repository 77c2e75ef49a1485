"""Small dense Gaussians, one for each draw and each set.

Arrays lead with those two dimensions. A factor ``T`` is lower triangular, with ``T T'`` the
precision; one that all draws share has a first dimension of one.
"""

import math

import numpy as np

from ...linalg.jit import bare_kernel, kernel

#: The strata of a proposal: the block's Gaussian with the set, without it, and that as a Cauchy.
#: Without the last, the mass in a heavy-tailed prior's tails would go unseen.
STRATA = 3


@bare_kernel
def factorise(matrices: np.ndarray, otherwise: np.ndarray) -> None:
    """Cholesky, in place. What is not positive definite takes its set's factor in ``otherwise``."""
    for d in range(matrices.shape[0]):
        for s in range(matrices.shape[1]):
            a, sound = matrices[d, s], True
            for i in range(len(a)):
                for j in range(i + 1):
                    rest = a[i, j]
                    for k in range(j):
                        rest -= a[i, k] * a[j, k]
                    sound = sound and (j < i or 0 < rest < math.inf)
                    a[i, j] = rest / a[j, j] if j < i else math.sqrt(abs(rest))
            for i in range(0 if sound else len(a)):
                for j in range(i + 1):
                    a[i, j] = otherwise[0, s, i, j]


@kernel
def newton_steps(factors: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The precision's inverse times the slopes, and the gains that those steps promise."""
    steps, gains = slopes.copy(), np.zeros(slopes.shape[:2])
    for d in range(slopes.shape[0]):
        for s in range(slopes.shape[1]):
            own, size = d % len(factors), slopes.shape[2]
            for i in range(size):
                for j in range(i):
                    steps[d, s, i] -= factors[own, s, i, j] * steps[d, s, j]
                steps[d, s, i] /= factors[own, s, i, i]
                gains[d, s] += steps[d, s, i] ** 2 / 2
            for i in range(size - 1, -1, -1):
                steps[d, s, i] /= factors[own, s, i, i]
                for j in range(i):
                    steps[d, s, j] -= factors[own, s, i, j] * steps[d, s, i]
    return steps, gains


@bare_kernel
def propose(
    drawn: np.ndarray,
    sizes: np.ndarray,
    locs: np.ndarray,
    factors: np.ndarray,
    noise: np.ndarray,
    stretches: np.ndarray,
    levels: np.ndarray,
    points: np.ndarray,
    log_q: np.ndarray,
) -> None:
    """Write opposite pairs from each stratum, and the mixture's log density up to a constant.

    The posterior's own draw takes the place of one point, in a stratum chosen by its density there.
    That makes the self-normalised estimate unbiased, however few the points are.

    :param locs: of the two Gaussians, along a further first dimension, as are ``factors``.
    :param noise: standard normal, with a further first dimension for the pairs.
    :param stretches: one over a standard normal, for each pair from the Cauchy stratum.
    :param levels: uniform.
    """
    for s in range(drawn.shape[1]):
        size = sizes[s]
        cauchy = math.lgamma((size + 1) / 2) + (size * math.log(2) - math.log(math.pi)) / 2
        for d in range(drawn.shape[0]):
            own = d % factors.shape[1]
            odds, taken = 0.0, 0
            for i in range(size):
                odds += math.log(factors[0, own, s, i, i] / factors[1, own, s, i, i])
            for p in range(-1, len(points)):  # first the draw, in the place of point 0
                at, stratum = max(p, 0), p // 2 % STRATA
                q = min(stratum, 1)
                if p < 0 or p == 2 * taken:
                    for i in range(size):
                        points[at, d, s, i] = drawn[d, s, i]
                elif p % 2:
                    for i in range(size):
                        points[p, d, s, i] = 2 * locs[q, d, s, i] - points[p - 1, d, s, i]
                else:
                    stretch = stretches[p // (2 * STRATA), d, s] if stratum == 2 else 1.0
                    for i in range(size - 1, -1, -1):
                        rest = noise[p // 2, d, s, i] * stretch
                        for j in range(i + 1, size):
                            gap = points[p, d, s, j] - locs[q, d, s, j]
                            rest -= factors[q, own, s, j, i] * gap
                        points[p, d, s, i] = locs[q, d, s, i] + rest / factors[q, own, s, i, i]
                inner = outer = 0.0
                for i in range(size):
                    a = b = 0.0
                    for j in range(i, size):
                        a += factors[0, own, s, j, i] * (points[at, d, s, j] - locs[0, d, s, j])
                        b += factors[1, own, s, j, i] * (points[at, d, s, j] - locs[1, d, s, j])
                    inner, outer = inner + a * a / 2, outer + b * b / 2
                a, b, c = odds - inner, -outer, cauchy - (size + 1) / 2 * math.log1p(2 * outer)
                top = max(a, b, c)
                a, b, c = math.exp(a - top), math.exp(b - top), math.exp(c - top)
                log_q[at, d, s] = top + math.log(a + b + c)
                if p < 0:
                    level = levels[d, s] * (a + b + c)
                    taken = int(level > a) + int(level > a + b)
