"""Maximum likelihood fits in R. Each function returns None where R or its package is absent."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from benchmarks import models

_ABSENT = 3  # the script's exit status when its package is missing
_PRELUDE = """
if (!requireNamespace("{package}", quietly = TRUE)) quit(status = {absent})
suppressMessages(library({package}))
data <- read.csv(commandArgs(TRUE)[1])
report <- function(key, values) cat("@", key, sprintf("%.12g", values), "\\n")
report("seconds", system.time(fit <- {call})[["elapsed"]])
"""

# glmmTMB's theta is two log SDs and a scaled correlation. The delta method carries it to zeta.
_ESTIMATES = """
to_zeta <- function(t) {
  if (length(t) == 1) return(t)
  c(t[1], exp(t[2]) * t[3] / sqrt(1 + t[3]^2), t[2] - log1p(t[3]^2) / 2)
}
is_theta <- names(fit$sdr$par.fixed) == "theta"
theta <- fit$sdr$par.fixed[is_theta]
covariance <- fit$sdr$cov.fixed
jacobian <- numDeriv::jacobian(to_zeta, theta)
report("beta", fit$sdr$par.fixed[!is_theta])
report("beta_se", sqrt(diag(covariance)[!is_theta]))
report("zeta", to_zeta(theta))
report("zeta_se", sqrt(diag(jacobian %*% covariance[is_theta, is_theta] %*% t(jacobian))))
report("b", fit$sdr$par.random)
report("b_se", sqrt(fit$sdr$diag.cov.random))
"""

_PEAK_MEMORY = """
status <- if (file.exists("/proc/self/status")) readLines("/proc/self/status") else "VmHWM"
kib <- as.numeric(gsub("[^0-9]", "", grep("^VmHWM", status, value = TRUE)))
report("peak", if (is.na(kib)) NaN else kib / 1024)
"""


def glmmtmb(name: str) -> tuple[float, dict[str, dict[str, np.ndarray]]] | None:
    """Seconds of the fit, and ``{site: {"estimate", "se"}}`` as flat arrays, for a paper GLMM."""
    if name not in models.GLMMS:
        raise ValueError(f"{name!r} is not a GLMM. Choose from {', '.join(models.GLMMS)}.")
    x, z, group, _, family, y = models.load(name)[1]
    frame, fixed = _frame(x, group, y)
    frame["slope"] = z[:, -1].numpy()
    random = "1" if z.shape[1] == 1 else "1 + slope"
    family = "poisson" if family == "poisson" else "binomial"
    call = f"glmmTMB(y ~ 0 + {fixed} + ({random} | group), data, family = {family})"
    if (out := _run("glmmTMB", frame, call, _ESTIMATES)) is None:
        return None
    sites = {
        site: {"estimate": out[site], "se": out[f"{site}_se"]} for site in ("beta", "zeta", "b")
    }
    return out["seconds"].item(), sites


def glmmtmb_poisson(
    x: ArrayLike, group: ArrayLike, y: ArrayLike, timeout: float
) -> tuple[float, float] | None:
    """Seconds and R's peak MiB (nan off Linux) for a Poisson model with a random intercept.

    ``x`` is the whole design, so include a column of ones for a fixed intercept. If R is still
    running after ``timeout`` seconds it is stopped, and the result is ``(inf, nan)``.
    """
    frame, fixed = _frame(x, group, y)
    call = f"glmmTMB(y ~ 0 + {fixed} + (1 | group), data, family = poisson)"
    try:
        out = _run("glmmTMB", frame, call, _PEAK_MEMORY, timeout)
    except subprocess.TimeoutExpired:
        return np.inf, np.nan
    return None if out is None else (out["seconds"].item(), out["peak"].item())


def lme4_crossed(table: pd.DataFrame, timeout: float) -> float | None:
    """Seconds, or ``inf`` past the timeout. Columns other than ``y`` and ``x`` are factors."""
    terms = " + ".join(c if c == "x" else f"(1 | {c})" for c in table.columns.drop("y"))
    binary = table["y"].nunique() == 2
    call = f"{'g' * binary}lmer(y ~ {terms}, data, {'binomial' if binary else 'REML = FALSE'})"
    try:
        out = _run("lme4", table, call, "", timeout)
    except subprocess.TimeoutExpired:
        return np.inf
    return None if out is None else out["seconds"].item()


def _frame(x: ArrayLike, group: ArrayLike, y: ArrayLike) -> tuple[pd.DataFrame, str]:
    """The data as one table, and the formula's terms for the columns of ``x``."""
    design = pd.DataFrame(np.asarray(x)).add_prefix("x")
    return design.assign(group=np.asarray(group), y=np.asarray(y)), " + ".join(design.columns)


def _run(
    package: str, frame: pd.DataFrame, call: str, after: str, timeout: float | None = None
) -> dict[str, np.ndarray] | None:
    """Time ``fit <- call`` with ``frame`` as ``data``, run ``after``, and collect the reports."""
    if (rscript := shutil.which("Rscript")) is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        script, table = Path(folder, "fit.R"), Path(folder, "data.csv")
        script.write_text(_PRELUDE.format(package=package, absent=_ABSENT, call=call) + after)
        frame.to_csv(table, index=False)
        command = [rscript, script, table]
        done = subprocess.run(command, capture_output=True, text=True, timeout=timeout, check=False)
    if done.returncode == _ABSENT:
        return None
    if done.returncode:
        raise RuntimeError(f"R exited with status {done.returncode} on {call}:\n{done.stderr}")
    reports = (line.split()[1:] for line in done.stdout.splitlines() if line.startswith("@ "))
    return {
        key: np.array([np.nan if value == "NA" else float(value) for value in values])
        for key, *values in reports
    }
