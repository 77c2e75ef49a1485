"""NumPyro's NUTS on the gallery: timed on each model as written, and run at length for references.

Importing this module imports JAX and switches it to 64 bits.
"""

import json
import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import numpyro
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer import MCMC, NUTS, init_to_median
from numpyro.infer.reparam import LocScaleReparam
from numpyro.infer.util import log_density

from benchmarks.common import timed
from benchmarks.gallery import reparameterised, vectorised
from benchmarks.gallery.cases import Case, Data
from benchmarks.gallery.scoring import LEVELS, NutsRun, score
from benchmarks.gallery.translation import to_numpyro

numpyro.enable_x64()

_KEPT_PER_SITE = 60  # elements in a reference; the worst of thousands would be mostly its noise
_REFERENCE_WARMUP = 800
_FIXED = 1e-10  # an SD below which an element is a constant, such as a Cholesky factor's zeros

Draws = dict[str, np.ndarray]


def twin(case: Case) -> Callable:
    """The model as written, for NumPyro."""
    return getattr(vectorised, case.name, None) or to_numpyro(case.module.model)


def check_twin(case: Case) -> None:
    """Raise unless the twin has the Pyro model's log density, at three random points."""
    model = twin(case)
    density = jax.jit(lambda point: log_density(model, (case.data,), {}, point)[0])
    for seed in range(3):
        trace = case.trace(seed)
        point = {name: site["value"].numpy() for name, site in trace.iter_stochastic_nodes()}
        ours, theirs = float(trace.log_prob_sum()), float(density(point | _stacked(point)))
        if not math.isclose(ours, theirs, rel_tol=1e-9):
            raise ValueError(f"{case.name} has log density {ours} in Pyro, {theirs} in NumPyro.")


def run_defaults(case: Case) -> NutsRun:
    """Two chains of 1000 + 1000 in turn, with compilation."""
    check_twin(case)
    kernel = NUTS(twin(case))
    jax.clear_caches()  # so that no model is spared compilation by what ran before it
    seconds, (chains, divergences) = timed(_sample, kernel, case.data, 1000, 1000)
    draws = {site: np.concatenate(x) for site, x in chains.items()}
    return NutsRun(seconds, score(_unstacked(draws) | draws, case.reference()), divergences)


def remake_reference(case: Case) -> dict[str, Any]:
    """Overwrite the model's reference, and return the run's health."""
    check_twin(case)
    record = _long_run(case, **case.module.REFERENCE_RUN)
    case.reference_file.write_text(json.dumps(record, separators=(",", ":")) + "\n")
    return {
        "model": case.name,
        "CPU seconds": record["cpu_seconds"],
        "divergences": record["divergences"],
        "least ESS": min(site["min_ess"] for site in record["sites"].values()),
        "worst R-hat": max(site["max_rhat"] for site in record["sites"].values()),
    }


def _long_run(
    case: Case, draws: int, accept: float, non_centred: Sequence[str] = ()
) -> dict[str, Any]:
    model = getattr(reparameterised, case.name, None) or twin(case)
    model = numpyro.handlers.reparam(model, {site: LocScaleReparam(0) for site in non_centred})
    kernel = NUTS(model, target_accept_prob=accept, init_strategy=init_to_median)
    start = time.process_time()
    chains, divergences = _sample(kernel, case.data, _REFERENCE_WARMUP, draws)
    seconds = time.process_time() - start
    written = case.trace().nodes
    sites = {site: _summarise(x) for site, x in chains.items() if site in written}
    return {
        "method": f"NumPyro {numpyro.__version__} NUTS, float64, 2 chains of "
        f"{_REFERENCE_WARMUP} + {draws} draws, target_accept_prob {accept}",
        "cpu_seconds": round(seconds, 1),
        "divergences": divergences,
        "sites": {site: summary for site, summary in sites.items() if summary},
    }


def _sample(kernel: NUTS, data: Data, warmup: int, draws: int) -> tuple[Draws, int]:
    """Draws of shape (2, draws, ...), and the number of divergences."""
    options = {"num_chains": 2, "chain_method": "sequential", "progress_bar": False}
    mcmc = MCMC(kernel, num_warmup=warmup, num_samples=draws, **options)
    mcmc.run(jax.random.key(0), data)
    chains = {site: np.asarray(x) for site, x in mcmc.get_samples(group_by_chain=True).items()}
    return chains, int(mcmc.get_extra_fields()["diverging"].sum())


def _summarise(chains: np.ndarray) -> dict[str, Any]:
    """Of evenly spaced elements among those that move, or empty if none does."""
    flat = chains.reshape(*chains.shape[:2], -1)
    moving = np.flatnonzero(flat.std((0, 1)) > _FIXED)
    if not len(moving):
        return {}
    index = moving[np.unique(np.linspace(0, len(moving) - 1, _KEPT_PER_SITE).round().astype(int))]
    flat = flat[:, :, index]
    columns = zip(
        ("sd", "q05", "q50", "q95"), (flat.std((0, 1)), *np.quantile(flat, LEVELS, (0, 1)))
    )
    return {
        "index": index.tolist(),
        **{key: [float(f"{x:.5g}") for x in values] for key, values in columns},
        "min_ess": int(effective_sample_size(flat).min()),
        "max_rhat": round(float(split_gelman_rubin(flat).max()), 3),
    }


def _stacked(point: Draws) -> Draws:
    """``x`` from ``x_0``, ``x_1``, ..., which are in the order in which the model ran."""
    series: dict[str, list[np.ndarray]] = {}
    for site, value in point.items():
        stem, _, step = site.rpartition("_")
        if step.isdigit():
            series.setdefault(stem, []).append(value)
    return {stem: np.stack(values) for stem, values in series.items()}


def _unstacked(draws: Draws) -> Draws:
    """``x_0``, ``x_1``, ... from the draws of any ``x`` that has an axis of its own."""
    arrays = {site: x for site, x in draws.items() if x.ndim > 1}
    return {f"{site}_{t}": x[:, t] for site, x in arrays.items() for t in range(x.shape[1])}
