"""The Gaussian, its diagnosis and its refinement, against long NUTS runs of every model."""

import warnings

import numpy as np

from benchmarks import models
from benchmarks.common import global_sites, print_table, worst_error
from benchmarks.reference import quantiles_of, reference, shift_and_width
from pyro_sparseguide import fit

BAD_WIDTH, BAD_SHIFT = 0.85, 0.3  # a site past either ought to be flagged


def main() -> None:
    warnings.simplefilter("ignore")
    rows, verdicts = [], {}
    for name in (*models.BEST_ELBO, *models.FURTHER):
        result = fit(*models.load(name), seed=0, progress_bar=False)
        sites, doubtful = global_sites(result), result.diagnose().doubtful
        gaussian = quantiles_of(result.sample(10_000, seed=0))
        shifts, widths = shift_and_width(gaussian, reference(name))
        for site in shifts:
            level = 1 if site in sites else 0.9  # as the diagnosis treats globals and locals
            shift, width = (
                np.quantile(abs(shifts[site]), level),
                np.quantile(widths[site], 1 - level),
            )
            key = (shift > BAD_SHIFT or width < BAD_WIDTH, site in doubtful)
            verdicts.setdefault(key, []).append(f"{name} `{site}` ({shift:.2f}, {width:.2f})")
        draws = result.refine(seed=0, progress_bar=False)
        refined = quantiles_of(draws.get_samples())
        locals_ = [site for site in shifts if site not in sites]
        errors = {
            "Gaussian": worst_error(name, gaussian, sites),
            "refined": worst_error(name, refined, sites),
            "refined locals": worst_error(name, refined, locals_),
        }
        rows.append(
            {"model": name, "steps": result.steps}
            | {key: "{:.2f}, {:.2f}".format(*error) for key, error in errors.items()}
            | {"gradients": f"{draws.gradients:,}" + ("" if draws.converged else " (warns)")}
        )
    print_table("Worst shift, worst width", rows)
    kinds = {(1, 1): "hit", (1, 0): "miss", (0, 1): "false alarm", (0, 0): "rightly passed"}
    print_table(
        "Diagnosis",
        [
            {"verdict": kind, "sites": len(found), "which": ", ".join(found) * (key[0] != key[1])}
            for key, kind in kinds.items()
            for found in [verdicts.get(key, [])]
        ],
    )


if __name__ == "__main__":
    main()
