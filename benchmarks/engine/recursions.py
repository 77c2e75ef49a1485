"""``fit`` with ``refine`` on recursions, against NumPyro's NUTS with ``scan``, on one core.

The posteriors of posteriordb are left out unless ``$POSTERIORDB`` names a clone of it.
"""

import argparse
import warnings
from collections.abc import Callable

import numpy as np
import torch

from benchmarks.common import add_names, in_new_process, tabulate, timed, use_one_core
from benchmarks.models import loop_models, posteriordb
from pyro_sparseguide import fit

OWN = ("garch", "smoothing")
NAMES = ("garch11", "hmm_example", "lotka_volterra") * bool(posteriordb.names()) + OWN


def load(name: str) -> tuple[Callable, tuple]:
    torch.set_default_dtype(torch.float64)
    if name in OWN:
        return getattr(loop_models, name), getattr(loop_models, f"{name}_data")()
    return posteriordb.load(name)[:2]


def ours(name: str) -> tuple[float, float, dict[str, np.ndarray]]:
    """Seconds for the fit and for its refinement, and the draws."""
    use_one_core()
    warnings.simplefilter("ignore")
    model, args = load(name)
    fit(loop_models.smoothing, loop_models.smoothing_data(20), progress_bar=False).refine()
    fitting, result = timed(fit, model, args, seed=0, progress_bar=False)
    refining, draws = timed(result.refine, seed=0, progress_bar=False)
    return fitting, refining, {site: x.numpy() for site, x in draws.get_samples().items()}


def nuts(name: str) -> tuple[float, dict[str, np.ndarray]]:
    """NumPyro's defaults, four chains in turn; compilation counts."""
    use_one_core()
    import jax
    from numpyro.infer import MCMC, NUTS

    from benchmarks.peers import numpyro_recursions

    (data,) = load(name)[1]
    data = jax.tree.map(lambda x: x.numpy() if torch.is_tensor(x) else x, data)
    options = {"num_chains": 4, "chain_method": "sequential", "progress_bar": False}
    mcmc = MCMC(
        NUTS(getattr(numpyro_recursions, name)), num_warmup=1000, num_samples=1000, **options
    )

    def run() -> dict[str, np.ndarray]:
        mcmc.run(jax.random.key(0), data)
        return {site: np.asarray(x) for site, x in mcmc.get_samples().items()}

    return timed(run)


def compare(name: str) -> dict[str, str]:
    fitting, refining, draws = in_new_process(ours, name)
    seconds, theirs = in_new_process(nuts, name)
    shifts = []
    for site in theirs.keys() & draws.keys():
        low, middle, high = np.quantile(theirs[site], [0.05, 0.5, 0.95], axis=0)
        own = np.median(draws[site].reshape(-1, *middle.shape), axis=0)
        shifts.append(np.max(np.abs(own - middle) / (high - low) * 3.29))
    return {
        "model": name,
        "fit": f"{fitting:.2f} s",
        "refine": f"{refining:.2f} s",
        "NUTS": f"{seconds:.1f} s",
        "speed-up": f"{seconds / (fitting + refining):.1f}x",
        "largest shift from NUTS": f"{max(shifts):.2f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_names(parser, "names", NAMES)
    tabulate("Recursions", map(compare, parser.parse_args().names))


if __name__ == "__main__":
    main()
