"""The default ``fit`` on crossed effects, beside GPBoost and lme4, which give point estimates."""

import argparse
import math
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd
import torch

from benchmarks import models
from benchmarks.common import print_table, timed, use_one_core
from benchmarks.models import simulated
from benchmarks.peers import r_peers
from pyro_sparseguide import fit

CASES = {
    "500": (500,),
    "2,000": (2000,),
    "6,000": (6000,),
    "20,000": (20_000,),
    "2,000, binary": (2000, 2, True),
    "20,000, binary": (20_000, 2, True),
    "2,000, three factors": (2000, 3),
    "20,000, three factors": (20_000, 3),
    "insteval": (),
}


def load(name: str) -> tuple[Callable, tuple, pd.DataFrame, list[str]]:
    """The model, its arguments, the same data as a table, and the labels of the factors' SDs."""
    if name == "insteval":
        model, args = models.load(name)
        x, a, _, b, _, y = args
        return model, args, pd.DataFrame({"a": a, "b": b, "x": x, "y": y}), ["sd_s", "sd_d"]
    model, args, truth = simulated.crossed(*CASES[name])
    table = pd.DataFrame(dict(zip("abc", args[0])) | {"y": args[-1]})
    return model, args, table, list(truth)[: len(args[0])]


def gpboost(python: str, table: pd.DataFrame) -> tuple[float, np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(file := Path(folder, "data.csv"), index=False)
        script = Path(__file__).parent / "peers" / "gpboost_peer.py"
        printed = subprocess.check_output([python, "-P", script, file], text=True)
    seconds, *sds = map(float, printed.splitlines()[-1].split())
    return seconds, np.array(sds)


def measure(name: str, options: argparse.Namespace) -> dict[str, str]:
    model, args, table, labels = load(name)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        runs = [timed(fit, model, args, seed=s, progress_bar=False) for s in range(options.seeds)]
    seconds, found = median(run[0] for run in runs), runs[0][1].summary().loc[labels]
    warned = any("sparseguide" in w.category.__module__ for w in caught)
    row = {"levels": name, "`fit`": f"{seconds:.1f} s" + ", warns" * warned}
    if options.gpboost:
        theirs, sds = gpboost(options.gpboost, table)
        row |= {"GPBoost": f"{theirs:.1f} s", "ratio": f"{seconds / theirs:.1f}"}
        row["SDs apart"] = f"{(abs(found['50%'] - sds) / found['sd']).max():.2f}"
    if (theirs := r_peers.lme4_crossed(table, options.timeout)) is not None:
        row["lme4"] = f"over {options.timeout:.0f} s" if math.isinf(theirs) else f"{theirs:.1f} s"
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=CASES, help="; ".join(CASES))
    parser.add_argument("--gpboost", help="the Python of an environment that has gpboost")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--timeout", type=float, default=30, help="seconds for lme4")
    parser.add_argument("--core", type=int, default=0)
    options = parser.parse_args()
    use_one_core(options.core)
    torch.set_default_dtype(torch.float64)
    fit(*simulated.crossed(400)[:2], progress_bar=False)
    rows = []
    for name in options.names:
        rows.append(measure(name, options))
        print(*rows[-1].values(), sep=" | ", flush=True)
    print_table("Crossed effects", rows)


if __name__ == "__main__":
    main()
