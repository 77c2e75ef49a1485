"""This checkout against another revision of the package, in turns, on one core.

It times ``fit`` with ``refine`` on the recursions, and the Gaussian alone on the large models.
"""

import argparse
import inspect
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

from benchmarks.common import add_names, peak_mib, tabulate, timed, use_one_core
from benchmarks.engine import recursions
from benchmarks.models import loop_models, simulated
from pyro_sparseguide import fit

ROOT = Path(__file__).resolve().parents[2]
LARGE = ("poisson", "volatility")


def measure(name: str) -> tuple[float, float]:
    """Seconds, and peak MiB."""
    use_one_core()
    warnings.simplefilter("ignore")
    options = {"seed": 0, "progress_bar": False}
    fit(loop_models.smoothing, loop_models.smoothing_data(20), **options).refine(**options)
    fit(*simulated.poisson(200)[:2], **options)
    if name in LARGE:
        options |= {"correct": False} if "correct" in inspect.signature(fit).parameters else {}
        return timed(fit, *getattr(simulated, name)(10**6)[:2], **options)[0], peak_mib()
    model, args = recursions.load(name)
    return timed(lambda: fit(model, args, **options).refine(**options))[0], peak_mib()


def measure_in(package: Path, name: str) -> tuple[float, float]:
    script = f"from benchmarks.speed.revisions import measure; print(*measure({name!r}))"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (package, ROOT)))}
    words = subprocess.check_output([sys.executable, "-c", script], cwd=package, env=environment)
    seconds, peak = map(float, words.split()[-2:])
    return seconds, peak


def compare(revision: str, folder: Path, name: str) -> dict[str, str]:
    theirs, ours = (measure_in(package, name) for package in (folder, ROOT))
    cells = ["{:.2f} s, {:,.0f} MiB".format(*found) for found in (theirs, ours)]
    row = {"model": name, revision: cells[0], "this checkout": cells[1]}
    return row | {"speed-up": f"{theirs[0] / ours[0]:.1f}x"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision", help="anything that git knows")
    add_names(parser, "names", recursions.NAMES + LARGE)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        command = ["git", "archive", options.revision, "pyro_sparseguide"]
        files = subprocess.check_output(command, cwd=ROOT)
        subprocess.run(["tar", "-x"], input=files, cwd=folder, check=True)
        tabulate("Revisions", (compare(options.revision, Path(folder), n) for n in options.names))


if __name__ == "__main__":
    main()
