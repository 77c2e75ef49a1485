"""The stochastic volatility model of Tan and Nott (2018), on daily exchange rates to the dollar.

Try ``python examples/stochastic_volatility.py dem --plot dem.png``.
"""

import argparse
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_sparseguide import fit
from pyro_sparseguide.distributions import AutoRegressive

if __package__:
    from . import datasets
else:
    import datasets

NAMES = ("gbp", "dem")


def load(name: str, data_dir: str | Path | None = None) -> tuple:
    """The arguments of :func:`model`: centred log returns in percent. ``data_dir`` is unused."""
    if name not in NAMES:
        raise ValueError(f"Unknown data set {name!r}. Choose from {', '.join(NAMES)}.")
    df = datasets.exchange_rates()
    rates = df.bp[df.date.between("1981-10-01", "1985-06-28")] if name == "gbp" else df.dm
    returns = np.diff(np.log(rates.to_numpy()))
    return (torch.tensor(100 * (returns - returns.mean())),)


def model(y: Tensor) -> None:
    """The log variance is ``lambda + exp(alpha) b``, for an AR(1) series ``b``."""
    vague = dist.Normal(y.new_zeros(()), 10.0)
    alpha = pyro.sample("alpha", vague)
    level = pyro.sample("lambda", vague)
    persistence = pyro.sample("psi", vague).sigmoid()
    b = pyro.sample("b", AutoRegressive(persistence.unsqueeze(-1), y.new_ones(()), len(y)))
    with pyro.plate("days", len(y)):
        pyro.sample("y", dist.Normal(0.0, torch.exp((level + alpha.exp() * b) / 2)), obs=y)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", nargs="?", default="gbp", choices=NAMES)
    parser.add_argument("--method", default="auto", choices=("auto", "natural", "adadelta"))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--refine", action="store_true", help="follow the fit with HMC")
    parser.add_argument(
        "--plot", metavar="FILE", help="refine, and compare the two in FILE and in FILE_series"
    )
    options = parser.parse_args(argv)

    result = fit(model, load(options.name), method=options.method, seed=options.seed)
    print(result.guide.structure)
    print(result)
    print(result.diagnose())

    if options.refine or options.plot:
        draws = result.refine(seed=options.seed)
        print(draws)
    if options.plot:
        from pyro_sparseguide import plots

        path = Path(options.plot)
        plots.marginals(result, draws).savefig(path)
        plots.series(result, "b", draws).savefig(path.with_stem(f"{path.stem}_series"))


if __name__ == "__main__":
    main()
