"""``cross_validate``: against exact answers, against real refits, and its cost beside K-fold."""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch

from benchmarks.common import add_names, tabulate, use_one_core
from benchmarks.models.leave_out_models import intercepts, local_level
from pyro_sparseguide import fit

FOLDS, CHECKED_SETS = 10, 20
REFIT_DRAWS, FRESH_DRAWS = 4000, 50


def timed(function: Callable, *args: Any, **kwargs: Any) -> tuple[float, Any]:
    start = time.process_time()
    value = function(*args, **kwargs)
    return time.process_time() - start, value


def against_exact(seeds: int) -> Iterator[dict[str, Any]]:
    cases = {
        "150 groups of one count": lambda seed: intercepts("counts", 150, 1, seed),
        "80 groups of three counts": lambda seed: intercepts("counts", 80, 3, seed),
        "120 groups of five binary": lambda seed: intercepts("binary", 120, 5, seed, 2.0),
        "local level, 200 steps": lambda seed: local_level(200, seed),
    }
    for name, make in cases.items():
        found: dict[str, list] = {}
        for seed in range(seeds):
            model, groups, exact = make(seed)
            fitting, result = timed(fit, model, seed=seed)
            ways = {"row": np.arange(len(groups)), "group": groups}
            for way, labels in list(ways.items())[: 1 + (groups[1] == 0)]:
                seconds, cv = timed(result.cross_validate, labels, seed=seed)
                gaps = cv.pointwise - exact(labels)
                figures = abs(gaps.sum()), abs(gaps).max(), len(cv.doubtful), seconds / fitting
                found.setdefault(way, []).append(figures)
        for way, rows in found.items():
            total, term, doubtful, _ = np.max(rows, 0)
            yield {
                **{"model": name, "left out": way, "worst total": f"{total:.2f}"},
                **{"worst term": f"{term:.2f}", "doubtful": int(doubtful)},
                "time over the fit's": f"{np.median(rows, 0)[3]:.1f}",
            }


class Refittable(NamedTuple):
    #: Takes a mask of the rows that it sees.
    model: Callable
    y: torch.Tensor
    #: From draws of the latents, the law of some rows.
    law: Callable[[dict, torch.Tensor], Any]
    #: For each way to leave out, the labels, and any standard normal site with an element for each.
    ways: dict[str, tuple[torch.Tensor, str | None]]


def _standard(name: str, *shape: int) -> torch.Tensor:
    return pyro.sample(name, dist.Normal(0.0, 1.0).expand(shape).to_event())


def _refittable(priors: Callable[[], dict], law: Callable, truth: dict, ways: dict) -> Refittable:
    rows = torch.arange(len(next(iter(ways.values()))[0]))
    y = law(priors() | {name: torch.tensor(x) for name, x in truth.items()}, rows).sample()

    def model(seen: Any = True) -> None:
        pyro.sample("y", law(priors(), rows).mask(seen).to_event(1), obs=y)

    return Refittable(model, y, law, ways)


def correlated_slopes(count: int = 60, size: int = 5) -> Refittable:
    group, x = torch.arange(count).repeat_interleave(size), torch.randn(count * size)

    def priors() -> dict:
        scales = pyro.sample("scales", dist.HalfNormal(1.0).expand([3]).to_event(1))
        rho = pyro.sample("rho", dist.Uniform(-1.0, 1.0))
        return {
            "scales": scales,
            "rho": rho,
            "beta": _standard("beta", 2),
            "z": _standard("z", count, 2),
        }

    def law(v: dict, rows: torch.Tensor) -> Any:
        (first, second), rho = v["z"][..., group[rows], :].unbind(-1), v["rho"][..., None]
        beta, scales = v["beta"][..., None].unbind(-2), v["scales"][..., None].unbind(-2)
        slope = beta[1] + scales[1] * (rho * first + (1 - rho**2).sqrt() * second)
        return dist.Normal(beta[0] + scales[0] * first + slope * x[rows], scales[2])

    truth = {"scales": [1.0, 0.6, 0.6], "rho": 0.5}
    return _refittable(priors, law, truth, {"a subject": (group, "z")})


def disease_map(side: int = 12) -> Refittable:
    """Counts on a lattice, with a smooth field and a region's own noise."""
    cells = torch.arange(side * side)
    wave = (cells // side / 2.0).sin() + (cells % side / 3.0).cos()

    def priors() -> dict:
        scales = pyro.sample("scales", dist.LogNormal(-1.0, 0.5).expand([2]).to_event(1))
        grid = (field := _standard("field", side * side)).reshape(side, side)
        pyro.factor("smooth", -2 * (grid.diff(dim=0) ** 2 + grid.diff(dim=1).T ** 2).sum())
        return {
            "scales": scales,
            "field": field,
            "mean": _standard("mean", 1),
            "z": _standard("z", side * side),
        }

    def law(v: dict, rows: torch.Tensor) -> Any:
        effects = (
            v["scales"][..., :1] * v["field"][..., rows] + v["scales"][..., 1:] * v["z"][..., rows]
        )
        return dist.Poisson(15 * (v["mean"] + effects).exp())

    truth = {"scales": [1.0, 0.25], "mean": [0.0], "field": (wave / 2).tolist()}
    return _refittable(priors, law, truth, {"a region": (cells, "z")})


def crossed(count: int = 80, items: int = 40, size: int = 5) -> Refittable:
    user, item = torch.arange(count).repeat_interleave(size), torch.randint(items, (count * size,))

    def priors() -> dict:
        scales = pyro.sample("scales", dist.HalfNormal(1.0).expand([3]).to_event(1))
        return {
            "scales": scales,
            "mean": _standard("mean", 1),
            "z": _standard("z", count),
            "v": _standard("v", items),
        }

    def law(v: dict, rows: torch.Tensor) -> Any:
        a, b, noise = v["scales"][..., None].unbind(-2)
        return dist.Normal(
            v["mean"] + a * v["z"][..., user[rows]] + b * v["v"][..., item[rows]], noise
        )

    ways = {"a row": (torch.arange(count * size), None), "a user": (user, "z")}
    return _refittable(priors, law, {"scales": [1.0, 0.7, 0.6]}, ways)


def refit_score(case: Refittable, out: torch.Tensor, own: str | None, label: int) -> float:
    """The mean likelihood over a refit's draws, with the set's own latent from its prior."""
    draws, rows = fit(case.model, (~out,), seed=label).sample(REFIT_DRAWS), out.nonzero()[:, 0]
    terms = []
    for _ in range(FRESH_DRAWS if own else 1):
        if own:
            draws[own][:, label].normal_()
        terms.append(case.law(draws, rows).log_prob(case.y[rows]).sum(-1))
    return float(torch.cat(terms).logsumexp(0) - np.log(REFIT_DRAWS * len(terms)))


def against_refits(make: Callable[[], Refittable], seed: int) -> Iterator[dict[str, Any]]:
    """The five sets that are predicted worst, and others at random."""
    pyro.set_rng_seed(seed)
    case = make()
    fitting, result = timed(fit, case.model, seed=seed)
    for way, (labels, own) in case.ways.items():
        seconds, cv = timed(result.cross_validate, labels, "y", seed=seed)
        order = np.argsort(cv.pointwise)
        chosen = [*order[:5], *np.random.permutation(order[5:])[: CHECKED_SETS - 5]]
        gaps = [cv.pointwise[k] - refit_score(case, labels == k, own, int(k)) for k in chosen]
        yield {
            **{"model": make.__name__.replace("_", " "), "left out": way},
            **{"sum of differences": round(sum(gaps), 2), "largest": round(max(np.abs(gaps)), 2)},
            **{"refitted": len(cv.refitted), "doubtful": len(cv.doubtful)},
            "time over the fit's": round(seconds / fitting, 1),
        }


def cost(rows: int, folds: int) -> Iterator[dict[str, Any]]:
    """:param folds: how many of the ten refits are timed."""
    cases = {
        "groups of five binary": intercepts("binary", rows // 5, 5, 0, 2.0),
        "groups of one count": intercepts("counts", rows, 1, 0),
        "local level": local_level(rows, 0),
    }
    for name, (model, groups, exact) in cases.items():
        fitting, result = timed(fit, model, seed=0)
        fold = torch.randperm(groups[-1] + 1)[groups] % FOLDS
        refits = [timed(fit, model, (fold != k,), seed=0)[0] for k in range(folds)]
        ways = {"row": np.arange(rows), "group": groups}
        for way, labels in list(ways.items())[: 1 + (groups[1] == 0)]:
            seconds, cv = timed(result.cross_validate, labels, seed=0)
            row = {"model": name, "rows": f"{rows:,}", "left out": way, "fit": f"{fitting:.1f} s"}
            row |= {"cross_validate": f"{seconds:.1f} s", "ratio": f"{seconds / fitting:.1f}"}
            row |= {"10-fold": f"{FOLDS * np.mean(refits):.0f} s" if refits else ""}
            row |= {"doubtful": str(len(cv.doubtful)), "SE": f"{cv.se:.0f}"}
            gaps = cv.pointwise - exact(labels)
            yield row | {"error": f"{gaps.sum():.1f}", "worst term": f"{abs(gaps).max():.2f}"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_names(parser, "parts", ["exact", "refits", "cost"])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--rows", type=int, nargs="+", default=[10_000, 100_000])
    parser.add_argument("--folds", type=int, default=FOLDS, help="how many to time")
    options = parser.parse_args()
    use_one_core()
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore")  # the tables count what is doubtful
    fit(intercepts("counts", 20, 1, 0).model).cross_validate()  # loads the kernels
    if "exact" in options.parts:
        tabulate("Against exact answers", against_exact(options.seeds))
    if "refits" in options.parts:
        makers = correlated_slopes, disease_map, crossed
        tabulate("Against refits", (row for make in makers for row in against_refits(make, 0)))
    if "cost" in options.parts:
        for rows in options.rows:
            tabulate("Cost", cost(rows, options.folds))


if __name__ == "__main__":
    main()
