"""Check, where a fit has arrived, what was decided about the model where it started."""

import warnings
from typing import NamedTuple

import numpy as np

from ....seeds import seeded
from ....upstream.of_pyro import validates_by_default
from ...density.log_joint import FAILURES, LogJoint, Reference
from ...density.tracing import TracedModel
from ..at_start.latents import check_fixed_support
from .replay import STRETCH, find_caught, find_obstacle, run_at
from .smoothness import describe_flaw
from .validity import describe_invalid
from .walls import find_wall

_RUNAWAY = 1e12  # an SD that only an improper fit reaches, and at which all is rounding
_DRAWS, _FEW_DRAWS = 32, 6  # the latter for a model that is dear to run
_MANY_ELEMENTS = 3e6  # of work in a run, beyond which a run costs as much as a step of the fit


class Findings(NamedTuple):
    """What a review has found. All is well if every field is empty."""

    #: Why the answer is not to be trusted, to follow "because"; empty if nothing is wrong.
    trouble: str = ""
    #: What Pyro's validation says, if it refuses most of the draws.
    refusal: str = ""
    #: Why the replay is not the model's density here.
    obstacle: str = ""
    #: What else has turned out otherwise than at the start, such that a new fit would be right.
    stale: str = ""


def draws_wanted(traced: TracedModel, work: int) -> int:
    """:param work: that of one evaluation, on all ranks together."""
    return _FEW_DRAWS if traced.joint.is_long or work > _MANY_ELEMENTS else _DRAWS


def review(traced: TracedModel, draws: np.ndarray) -> Findings:
    """Run the model through Pyro, validated, at a few wide draws, and at all if one is amiss.

    Raises ``ValueError`` if the model's sites, supports or gradient have gone wrong.

    :param draws: unconstrained, each with the model's own parameters at its end; at least four.
    """
    joint, centre = traced.joint, draws.mean(0)
    if not draws.std(0).max() < _RUNAWAY:
        return Findings()
    offsets = STRETCH * (draws[: 1 if len(draws) <= _FEW_DRAWS else 2] - centre)
    wide = [centre + sign * offset for offset in offsets for sign in (1, -1)]
    with seeded(0), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # the model's own have been given by now
        caught = find_caught(traced, centre)
        if caught is not None and (obstacle := find_obstacle(traced, run_at(joint, caught))):
            return Findings(obstacle=obstacle)
        findings = _examine(traced, np.stack(wide[: 1 if joint.is_long else 3]), True)
        if findings.trouble or findings.obstacle:
            findings = _examine(traced, draws, False)._replace(stale=findings.stale)
        if findings == Findings() and (wall := find_wall(traced.density, joint.names(), draws)):
            if obstacle := find_obstacle(traced, run_at(joint, wall[1])):
                return Findings(obstacle=obstacle)
            cause = describe_invalid(joint, wall[1]) or "Give it a prior whose support ends there"
            return Findings(
                f"site {wall[0]!r} is pressed against a region where the density is not finite. "
                + cause.rstrip(".")
            )
        if findings != Findings():
            return findings
        return Findings(describe_flaw(traced, wide, draws))


def _examine(traced: TracedModel, points: np.ndarray, screening: bool) -> Findings:
    joint, faults, obstacle = traced.joint, list[str](), ""
    idle = sum(int(mask.sum()) for mask in joint.idle.values())
    for k, point in enumerate(points):
        slopes = k == 0 and not (traced.obstacle or joint.is_long)
        expected = _validated(joint, point, slopes)
        if expected is None:
            faults += filter(None, [describe_invalid(joint, point)])
            expected = Reference(point, *joint.evaluate(point, slopes))
        unchanged = idle == sum(int(mask.sum()) for mask in joint.idle.values())
        if unchanged and not obstacle:
            obstacle = find_obstacle(traced, expected)
        if screening and (faults or obstacle):
            break
    stale = "" if unchanged else "masked latents that seemed unused at the start are read there"
    if not faults:
        return Findings(obstacle=obstacle, stale=stale)
    where = f"at {len(faults)} of {len(points)} draws of the fit"
    trouble = f"the model is invalid {where}. {faults[0].rstrip('.')}"
    refused = 2 * len(faults) > len(points) and validates_by_default()
    refusal = f"The model is invalid {where}. {faults[0]}" if refused else ""
    return Findings(trouble, refusal, obstacle, stale)


def _validated(joint: LogJoint, point: np.ndarray, slopes: bool) -> Reference | None:
    with joint.at(point, slopes or bool(joint.idle)) as flat:
        try:
            run = joint.run(flat, validate=True)
        except (*FAILURES, NotImplementedError):
            return None
        joint.check_sites(run.trace)
        for site in joint.layout:
            check_fixed_support(run.trace.nodes[site.name], site.support)
        if joint.idle and run.value.isfinite():
            still = joint.find_idle(run, flat)
            joint.idle = {name: mask & still.get(name, False) for name, mask in joint.idle.items()}
        return Reference(
            point, run.value.item(), joint.gradient(run.value, flat) if slopes else None
        )
