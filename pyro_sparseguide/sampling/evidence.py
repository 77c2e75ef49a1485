"""The log evidence, by bridge sampling (Meng and Wong, 1996)."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from .chains import plain_ess
from .ensemble import Ensemble

_WANTED_ERROR = 0.05  # nats
_WORST_ERROR = 0.1  # past this, a difference of two models' evidences could mislead
_FIRST_DRAWS, _LIKELY_DRAWS = 192, 600
_FRESH_PER_SWEEP = 2  # fresh draws are cheaper, but past this the chains' error is the larger


def estimate_evidence(ensemble: Ensemble, ratios: list[np.ndarray], limit: float) -> float | None:
    """
    :param ratios: the ensemble's ``log_ratios`` after each sweep since it last adapted.
    :param limit: for ``space.spent``.
    """
    fresh: list[np.ndarray] = []
    goal = _FIRST_DRAWS // ensemble.chains
    # This would be the error if the log ratios were normal and the draws independent.
    spread = np.std(ratios)
    if (
        not 2 * np.expm1(spread**2 / 8) * (1 + spread / 4) / max(np.size(ratios), _LIKELY_DRAWS)
        < _WORST_ERROR**2
    ):
        return None
    space, ensemble.tries = ensemble.space, 1
    while True:
        while len(fresh) < goal and (space.spent < limit or len(fresh) < 4):
            fresh.append(ensemble.log_ratios(fresh=True))
            if len(fresh) > _FRESH_PER_SWEEP * len(ratios):
                ensemble.sweep()
                ratios.append(ensemble.log_ratios())
        estimate, error = bridge(np.array(ratios).T, np.concatenate(fresh))
        if not error > _WANTED_ERROR or space.spent >= limit:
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
