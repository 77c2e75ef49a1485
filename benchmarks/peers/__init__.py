"""What a user would otherwise run: NumPyro's NUTS, Pyro's own guides, and glmmTMB in R."""

import math
import multiprocessing
import statistics
import time
import warnings
from multiprocessing.connection import Connection

import numpy as np
import pyro
import torch
from pyro.infer import SVI, Trace_ELBO, autoguide

from benchmarks import models
from benchmarks.peers.r_peers import glmmtmb, glmmtmb_poisson

__all__ = [
    "GUIDES",
    "glmmtmb",
    "glmmtmb_poisson",
    "nuts",
    "pyro_guide",
    "run_nuts",
]

Draws = dict[str, np.ndarray]

#: Adam's first learning rate for each guide.
GUIDES = {
    "AutoNormal": 0.05,
    "AutoLowRankMultivariateNormal": 0.05,
    "AutoMultivariateNormal": 0.05,
    "AutoGaussian": 0.02,
}
_FINAL_DECAY = 0.01  # the last learning rate over the first
_WINDOW = 200  # steps over which the loss is averaged
_GRACE = 120.0  # seconds beyond the cap for imports, the last step and the draws


def nuts(name: str, seed: int = 0) -> tuple[float, Draws]:
    """NumPyro's defaults: seconds with compilation, and draws of shape (4, 1000, ...)."""
    return run_nuts(name, seed, num_samples=1000, target_accept=0.8)[:2]


def run_nuts(
    name: str, seed: int, num_samples: int, target_accept: float
) -> tuple[float, Draws, int]:
    """Four chains in turn, after 1000 warm-up steps each: seconds, draws and divergences."""
    import jax
    from numpyro.infer import MCMC, NUTS

    from benchmarks.peers import numpyro_models

    model, args = numpyro_models.load(name)
    jax.clear_caches()  # so that a second call pays for compilation as the first did
    start = time.perf_counter()
    mcmc = MCMC(
        NUTS(model, target_accept_prob=target_accept),
        num_warmup=1000,
        num_samples=num_samples,
        num_chains=4,
        chain_method="sequential",
        progress_bar=False,
    )
    mcmc.run(jax.random.key(seed), *args)
    draws = {site: np.asarray(x) for site, x in mcmc.get_samples(group_by_chain=True).items()}
    return time.perf_counter() - start, draws, int(mcmc.get_extra_fields()["diverging"].sum())


def pyro_guide(
    name: str, guide_name: str, time_cap: float, seed: int = 0
) -> tuple[float, float, Draws]:
    """Fit one of ``GUIDES``: seconds, an ELBO estimate, and draws of shape (1000, ...).

    A guide that raises, diverges, runs out of memory or hangs gives a warning with the cause and
    ``(nan, nan, {})``. The fit runs in a spawned process, so the caller needs a ``__main__`` guard.
    """
    if guide_name not in GUIDES:
        raise ValueError(f"Unknown guide {guide_name!r}. Choose from {', '.join(GUIDES)}.")
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    job = (sender, torch.get_num_threads(), name, guide_name, time_cap, seed)
    worker = context.Process(target=_work, args=job)
    worker.start()
    sender.close()
    try:
        limit = time_cap + _GRACE
        outcome = receiver.recv() if receiver.poll(limit) else f"no answer after {limit:.0f} s"
    except EOFError:
        outcome = "its process died, perhaps for lack of memory"
    finally:
        worker.kill()
        worker.join()
        receiver.close()
    if isinstance(outcome, str):
        warnings.warn(f"{guide_name} failed on {name}: {outcome}", RuntimeWarning, stacklevel=2)
        return math.nan, math.nan, {}
    return outcome


def _work(sender: Connection, threads: int, *job: object) -> None:
    torch.set_num_threads(threads)
    try:
        sender.send(_fit_guide(*job))
    except Exception as error:
        sender.send(f"{type(error).__name__}: {str(error).partition(chr(10))[0][:200]}")


def _fit_guide(name: str, guide_name: str, time_cap: float, seed: int) -> tuple:
    model, args = models.load(name)
    torch.set_default_dtype(next(x.dtype for x in args if x.is_floating_point()))
    pyro.enable_validation(False)
    pyro.set_rng_seed(seed)
    guide = getattr(autoguide, guide_name)(model, init_loc_fn=autoguide.init_to_feasible)
    optimiser = pyro.optim.Adam({"lr": 0.0, "betas": (0.9, 0.99)})  # _descend sets the rates
    import torch._dynamo as _  # noqa: F401  (Adam's slow first import is no part of the fit)

    start = time.perf_counter()
    _descend(SVI(model, guide, optimiser, Trace_ELBO()), args, GUIDES[guide_name], time_cap)
    seconds = time.perf_counter() - start
    with torch.no_grad():
        elbo = -Trace_ELBO(num_particles=200).loss(model, guide, *args)
        draws = [guide(*args) for _ in range(1000)]
    if not math.isfinite(elbo):
        raise FloatingPointError(f"the final ELBO is {elbo}")
    return seconds, elbo, {site: np.stack([draw[site] for draw in draws]) for site in draws[0]}


def _share_of_rate(name: str, param: torch.Tensor) -> float:
    """The noise in a dense factor's entries adds up along a row, so they take shorter steps."""
    return min(10 / len(param), 1) if name.endswith("scale_tril") else 1.0


def _descend(svi: SVI, args: tuple, first_rate: float, time_cap: float) -> None:
    """Step until the learning rate has decayed: with the clock, and faster on a plateau."""
    start = time.perf_counter()
    plateaus, best, losses = 0, math.inf, []
    while (progress := (time.perf_counter() - start) / time_cap + plateaus / 8) < 1:
        for param, optimiser in svi.optim.optim_objs.items():
            rate = first_rate * _share_of_rate(pyro.get_param_store().param_name(param), param)
            optimiser.param_groups[0]["lr"] = rate * _FINAL_DECAY**progress
        losses.append(svi.step(*args))
        if not math.isfinite(losses[-1]):
            raise FloatingPointError(f"the loss became {losses[-1]}")
        if len(losses) == _WINDOW:
            level = statistics.fmean(losses)
            plateaus += level > best
            best, losses = min(best, level), []
