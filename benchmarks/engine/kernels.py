"""A batch of gradients against Numba kernels that were derived and fused by hand, on one core.

The kernels leave out every term that does not depend on the latents, and compute no value. Each is
timed as it would be written, with ``math.exp``, and tuned, with an exponential that vectorises.
"""

import argparse
import math
import timeit
from collections.abc import Callable
from functools import partial

import numba
import numpy as np

from benchmarks import models
from benchmarks.common import print_table, use_one_core
from benchmarks.models import loop_models
from pyro_sparseguide.model.density.log_joint import LogJoint
from pyro_sparseguide.model.density.tracing import TracedModel
from pyro_sparseguide.model.prototype import Prototype, init_to_centre
from pyro_sparseguide.model.running import Call

BATCH = 16
fused = numba.njit(fastmath=True, error_model="numpy")


@fused
def plain_exp(x: float) -> float:
    return math.exp(x)


@numba.njit(fastmath={"contract"})
def quick_exp(x: float) -> float:
    """Good to 1e-11, for moderate arguments."""
    k = np.floor(x * 1.4426950408889634 + 0.5)
    r = x - k * 0.6931471805599453
    tail = 1 / 120 + r * (1 / 720 + r * (1 / 5040 + r * (1 / 40320 + r * (1 / 362880))))
    series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * tail))))
    return series * np.int64((np.int64(k) + 1023) << 52).view(np.float64)


@fused
def volatility(exp: Callable, y: np.ndarray, points: np.ndarray) -> np.ndarray:
    out, errors = np.empty_like(points), np.zeros(len(y) + 1)
    for row in range(len(points)):
        x, slope = points[row], out[row]
        scale, level, phi = math.exp(x[0]), x[1], 1 / (1 + math.exp(-x[2]))
        b, db = x[3:], slope[3:]
        d_scale, d_level, d_phi = 0.0, 0.0, phi * b[0] ** 2 - phi / (1 - phi**2)
        for t in range(len(y) - 1):
            errors[t + 1] = b[t + 1] - phi * b[t]
            d_phi += errors[t + 1] * b[t]
        for t in range(len(y)):
            pull = (y[t] ** 2 * exp(-level - scale * b[t]) - 1) / 2
            d_scale, d_level = d_scale + pull * b[t], d_level + pull
            db[t] = scale * pull - errors[t] + phi * errors[t + 1]
        db[0] -= (1 - phi**2) * b[0]
        for k, own in enumerate((d_scale * scale, d_level, d_phi * phi * (1 - phi))):
            slope[k] = own - x[k] / 100
    return out


@fused
def logistic(
    exp: Callable, design: np.ndarray, group: np.ndarray, y: np.ndarray, points: np.ndarray
) -> np.ndarray:
    out, width, columns = np.empty_like(points), design.shape[1], design.T.copy()
    group, eta = group.view(np.uint64), np.empty(len(y))
    for row in range(len(points)):
        x, slope = points[row], out[row]
        b, db, precision = x[width + 1 :], slope[width + 1 :], math.exp(-2 * x[width])
        for k in range(width + 1):
            slope[k] = -x[k] / 100
        squares = 0.0
        for j in range(len(b)):
            db[j] = -precision * b[j]
            squares += b[j] ** 2
        slope[width] += precision * squares - len(b)
        for i in range(len(y)):
            eta[i] = b[group[i]]
        for k in range(width):
            column, beta = columns[k], x[k]
            for i in range(len(y)):
                eta[i] += column[i] * beta
        for i in range(len(y)):
            eta[i] = y[i] - 1 / (1 + exp(-eta[i]))
        for i in range(len(y)):
            db[group[i]] += eta[i]
        for k in range(width):
            column, total = columns[k], 0.0
            for i in range(len(y)):
                total += column[i] * eta[i]
            slope[k] += total
    return out


@fused
def garch(exp: Callable, y: np.ndarray, points: np.ndarray) -> np.ndarray:
    out, variance = np.empty_like(points), np.ones(len(y))
    for x, slope in zip(points, out):
        mean, floor = x[0], math.exp(x[1])
        reaction, share = 1 / (1 + math.exp(-x[2])), 1 / (1 + math.exp(-x[3]))
        memory = share * (1 - reaction)
        for t in range(1, len(y)):
            variance[t] = floor + reaction * (y[t - 1] - mean) ** 2 + memory * variance[t - 1]
        later = d_mean = d_floor = d_reaction = d_memory = 0.0
        for t in range(len(y) - 1, -1, -1):  # later is the adjoint of the next variance
            error, precision = y[t] - mean, 1 / variance[t]
            d_mean += error * (precision - 2 * reaction * later)
            d_floor, d_reaction = d_floor + later, d_reaction + later * error**2
            d_memory += later * variance[t]
            later = memory * later + (error**2 * precision - 1) * precision / 2
        slope[0], slope[1] = d_mean - mean, (d_floor - floor) * floor + 1
        slope[2] = (d_reaction - share * d_memory) * reaction * (1 - reaction) + 1 - 3 * reaction
        slope[3] = d_memory * (1 - reaction) * share * (1 - share) + 1 - 2 * share
    return out


def microseconds(function: Callable[[], object]) -> float:
    return min(timeit.repeat(function, number=5, repeat=100)) / 5 * 1e6


def compare(
    name: str, model: Callable, args: tuple, kernel: Callable, *data: int
) -> dict[str, str]:
    """:param data: which arguments the kernel takes."""
    joint = LogJoint(Prototype(Call(model, args, {}), init_to_centre))
    density, arrays = TracedModel(joint).density, [args[k].numpy() for k in data]
    points = np.stack([joint.jitter(0.3) for _ in range(BATCH)])
    by_hand = [partial(kernel, exp, *arrays) for exp in (plain_exp, quick_exp)]
    for function in by_hand:
        np.testing.assert_allclose(density.gradient(points), function(points), 1e-8, 1e-8)
    ours, plain, tuned = (microseconds(partial(f, points)) for f in (density.gradient, *by_hand))
    products = microseconds(lambda: list(density.hessian_products(points, points[:6])))
    return {
        "model": name,
        "engine": f"{ours:.0f} µs",
        "by hand": f"{plain:.0f} µs",
        "ratio": f"{ours / plain:.1f}",
        "tuned": f"{tuned:.0f} µs",
        "ratio to that": f"{ours / tuned:.1f}",
        "6 Hessian products": f"{products:.0f} µs",
    }


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    use_one_core()
    rows = [compare("gbp", *models.load("gbp"), volatility, 0)]
    if models.available(["toenail"]):
        rows.append(compare("toenail", *models.load("toenail"), logistic, 0, 2, 5))
    rows.append(
        compare("GARCH, 1,000 steps", loop_models.garch, loop_models.garch_data(), garch, 0)
    )
    print_table(f"{BATCH} gradients", rows)


if __name__ == "__main__":
    main()
