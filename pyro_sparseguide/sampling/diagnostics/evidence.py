"""The log evidence, by bridge sampling (Meng and Wong, 1996)."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from ..hmc.chains import Chains
from .mixing import plain_ess

_WANTED_ERROR = 0.05  # nats
_WORST_ERROR = 0.1  # past this, a difference of two models' evidences could mislead
_FIRST_DRAWS, _LIKELY_DRAWS = 256, 600
_LEAST_SWEEPS = 4
_FRESH_PER_SWEEP = 2  # fresh draws are cheaper, but past this the chains' error is the larger


def estimate_evidence(chains: Chains, limit: float) -> float | None:
    """Between the latest draws of the chains and the standard normal law of their variables.

    :param limit: for ``target.spent``.
    """
    target, own, fresh = chains.target, chains.log_ratios, list[np.ndarray]()
    while len(own) < _LEAST_SWEEPS:
        chains.sweep()
    # This would be the error if the log ratios were normal and the draws independent.
    spread = np.subtract(*np.quantile(own, [0.84, 0.16])) / 2
    if not 2 * np.expm1(spread**2 / 8) * (1 + spread / 4) / _LIKELY_DRAWS < _WORST_ERROR**2:
        return None
    goal = _FIRST_DRAWS // chains.count
    while True:
        while len(fresh) < goal and (target.spent < limit or len(fresh) < _LEAST_SWEEPS):
            fresh.append(chains.log_ratio(chains.dynamics.at(target.noise(chains.count).T)))
            if len(fresh) > _FRESH_PER_SWEEP * len(own):
                chains.sweep()
        estimate, error = bridge(np.array(own).T, np.concatenate(fresh))
        if not error > _WANTED_ERROR or target.spent >= limit:
            return estimate if error < _WORST_ERROR else None
        goal = int(np.ceil(goal * np.clip((error / _WANTED_ERROR) ** 2, 1.3, 3)))


def bridge(chains: np.ndarray, fresh: np.ndarray) -> tuple[float, float]:
    """The log of the normalising constant, and its standard error.

    Both arguments hold log ratios of the posterior to the other law: at ``chains`` of posterior
    draws, of shape ``(chains, draws)``, and at ``fresh`` independent draws of the other law.
    """
    fresh = np.nan_to_num(fresh, nan=-np.inf, neginf=-np.inf)
    if not (np.isfinite(chains).all() and np.isfinite(fresh).any()):
        return np.nan, np.inf
    count = min(float(np.nan_to_num(plain_ess(chains[..., None])[0], nan=np.inf)), chains.size)
    odds = np.log(count / len(fresh))

    def balance(level: float) -> float:
        inward, outward = expit(fresh - level + odds), expit(level - odds - chains)
        return float(inward.sum() - count * outward.mean())

    level = brentq(
        balance, min(chains.min(), fresh.max()) - 30, max(chains.max(), fresh.max()) + 30
    )
    parts = (expit(fresh - level + odds), len(fresh)), (expit(level - odds - chains), count)
    return level, float(sum(x.var() / x.mean() ** 2 / n for x, n in parts) ** 0.5)
