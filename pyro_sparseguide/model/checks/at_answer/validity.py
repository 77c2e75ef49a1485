"""Why Pyro's validation refuses a model at a point, in words that name the site."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample

from ....upstream.of_pyro import validation
from ...density.log_joint import FAILURES, LogJoint
from ...density.terms import is_data, site_log_prob
from ...running import sample_sites
from ..at_start.values import describe_outside, describe_parameters

_LONGEST_QUOTE = 300  # characters of Pyro's error, which may go on to print whole tensors


def describe_invalid(joint: LogJoint, point: np.ndarray) -> str:
    """As :func:`explain_refusal`, at a point and in the model's own dtypes."""
    with joint.at(point, gradient=False, native=True) as flat:
        return explain_refusal(
            lambda on, *handlers: joint.run(flat, *handlers, validate=on, native=True).trace
        )


def explain_refusal(run: Callable[..., Any]) -> str:
    """Empty if Pyro accepts the model, or objects only to masked rows.

    :param run: takes whether to validate, and handlers. It runs and scores, and returns the trace.
    """
    passed = _Passed()
    try:
        run(True, passed)
        return ""
    except FAILURES as error:
        complaint = " ".join(str(error).split(", but found")[0].split())[:_LONGEST_QUOTE]
    try:
        sites = list(sample_sites(run(False)))
    except FAILURES:
        sites = []
    masked = False
    for site in sites:
        if fault := describe_parameters(site):
            return fault
        masked |= fault is not None
        if is_data(site) and (fault := describe_outside(site)):
            return (
                f"{fault} If a bound is latent, give it a prior that ends at the data, such as "
                "Uniform(0, y.min())."
            )
    if masked:
        return ""
    stops = [s["name"] for s in sites if s["name"] not in passed.names or _refuses(s)]
    where = f"at site {stops[0]!r}" if stops else f"after site {passed.last!r}"
    return f"Pyro's validation stops the model {where}: {complaint}"


class _Passed(Messenger):
    """The sites that a run has reached."""

    def __init__(self) -> None:
        super().__init__()
        self.names, self.last = set[str](), ""

    def _pyro_post_sample(self, msg: Any) -> None:
        if not site_is_subsample(msg):
            self.names.add(msg["name"])
            self.last = msg["name"]


def _refuses(site: dict[str, Any]) -> bool:
    try:
        with validation(True):
            site_log_prob(site)
    except FAILURES:
        return True
    return False
