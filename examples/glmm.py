"""The generalised linear mixed models of Tan and Nott (2018): seizures, toenails, prescriptions.

Try ``python examples/glmm.py epilepsy2 --plot epilepsy2.png``.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_sparseguide import fit

if __package__:
    from . import datasets
else:
    import datasets

NAMES = ("epilepsy1", "epilepsy2", "toenail", "polypharmacy")


def load(name: str, data_dir: str | Path | None = None) -> tuple:
    """The arguments of :func:`model`. Both design matrices start with an intercept."""
    slopes = []
    if name in ("epilepsy1", "epilepsy2"):
        df = datasets.epilepsy()
        base, treated, age = np.log(df.base / 4), df.trt == "progabide", np.log(df.age)
        visit = 0.2 * df.period - 0.5
        last, slopes = (df.period == 4, []) if name == "epilepsy1" else (visit, [visit])
        fixed = [base, treated, age - age.mean(), base * treated, last]
        subject, family, y = df.subject, "poisson", df.y
    elif name == "toenail":
        df = datasets.toenail(data_dir)
        treated = df.treatment == "terbinafine"
        fixed = [treated, df.time, treated * df.time]
        subject, family, y = df.patientID, "bernoulli", df.outcome == "moderate or severe"
    elif name == "polypharmacy":
        df = datasets.polypharmacy(data_dir)
        outpatient = [df.MHV4 == level for level in (1, 2, 3)]
        fixed = [df.GENDER, df.RACE > 0, df.AGE, *outpatient, df.INPTMHV3 > 0]
        subject, family, y = df.ID, "bernoulli", df.POLYPHARMACY
    else:
        raise ValueError(f"Unknown data set {name!r}. Choose from {', '.join(NAMES)}.")
    x, z = (torch.tensor(np.column_stack([np.ones(len(df)), *terms])) for terms in (fixed, slopes))
    group, labels = pd.factorize(subject, sort=True)
    return x, z, torch.tensor(group), len(labels), family, torch.tensor(y.to_numpy(dtype=float))


def model(x: Tensor, z: Tensor, group: Tensor, num_groups: int, family: str, y: Tensor) -> None:
    """Fixed effects ``beta``, and for each group a random intercept, with or without a slope."""
    vague = dist.Normal(x.new_zeros(()), 10.0)
    beta = pyro.sample("beta", vague.expand([x.shape[1]]).to_event(1))
    groups = pyro.plate("groups", num_groups)
    if z.shape[1] == 1:
        zeta = pyro.sample("zeta", vague.expand([1]).to_event(1))  # log SD
        with groups:
            b = pyro.sample("b", dist.Normal(0.0, zeta[0].exp()))
        eta = x @ beta + b[group]
    else:
        zeta = pyro.sample("zeta", vague.expand([3]).to_event(1))  # log W11, W21, log W22
        w = torch.stack([zeta[0].exp(), x.new_zeros(()), zeta[1], zeta[2].exp()]).reshape(2, 2)
        with groups:
            b = pyro.sample("b", dist.MultivariateNormal(x.new_zeros(2), scale_tril=w))
        eta = x @ beta + (z * b[group]).sum(-1)
    likelihood = dist.Poisson(eta.exp()) if family == "poisson" else dist.Bernoulli(logits=eta)
    with pyro.plate("observations", len(y)):
        pyro.sample("y", likelihood, obs=y)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", nargs="?", default="epilepsy1", choices=NAMES)
    parser.add_argument("--data-dir", help="folder with toenail.csv or POLYPHARM.txt")
    parser.add_argument("--method", default="auto", choices=("auto", "natural", "adadelta"))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--refine", action="store_true", help="follow the fit with HMC")
    parser.add_argument(
        "--plot", metavar="FILE", help="refine, and save a figure comparing the two"
    )
    options = parser.parse_args(argv)
    try:
        args = load(options.name, options.data_dir)
    except (OSError, ValueError) as error:
        parser.exit(1, f"{error}\n")

    result = fit(model, args, method=options.method, seed=options.seed)
    print(result.guide.structure)
    print(result)
    print(result.diagnose())

    if options.refine or options.plot:
        draws = result.refine(seed=options.seed)
        print(draws)
    if options.plot:
        from pyro_sparseguide import plots

        plots.marginals(result, draws).savefig(options.plot)


if __name__ == "__main__":
    main()
