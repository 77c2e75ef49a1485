"""Why Pyro's validation refuses a model at a point, in words that name the site."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch.distributions import Distribution, constraints
from torch.distributions.utils import lazy_property

from ..upstream.of_pyro import declines_validation, validation
from . import checks
from .log_joint import FAILURES, LogJoint
from .running import sample_sites
from .terms import is_data, site_log_prob, unwrap

_LINKS = {"probs": " If they are log odds, pass them as logits=."}


def describe_invalid(joint: LogJoint, point: np.ndarray) -> str:
    """Empty if Pyro accepts the point in the model's own dtypes, or objects only to masked rows."""
    passed = _Passed()
    with joint.at(point, gradient=False, native=True) as flat:
        try:
            joint.run(flat, passed, validate=True, native=True)
            return ""
        except FAILURES as error:
            complaint = " ".join(str(error).split(", but found")[0].split())[:300]
        try:
            sites = list(sample_sites(joint.run(flat, native=True).trace))
        except FAILURES:
            sites = []
    masked = False
    for site in sites:
        inner, counted = unwrap(site["fn"], site["mask"])
        for fn, name, constraint, bad in _invalid_parameters(inner):
            if counted is not None and fn is inner and not (bad & counted).any():
                masked = True
                continue
            return (
                f"Site {site['name']!r} has an invalid {name} for its {type(fn).__name__}, in "
                f"{checks.count(bad, 'elements')}, which must satisfy {constraint}. Pass it "
                f"through a link such as exp, or constrain its priors.{_LINKS.get(name, '')}"
            )
        if is_data(site) and (fault := checks.describe_outside(site)):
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


def _invalid_parameters(fn: Any) -> Iterator[tuple[Any, str, Any, torch.Tensor]]:
    """Those of a distribution and of the ones that it is built from, with where they fail."""
    if declines_validation(fn):
        return
    try:
        rules = fn.arg_constraints
    except (NotImplementedError, AttributeError):
        rules = {}
    for name, constraint in rules.items():
        lazy = name not in vars(fn) and isinstance(getattr(type(fn), name, None), lazy_property)
        if not (lazy or constraints.is_dependent(constraint)):
            if (bad := ~constraint.check(getattr(fn, name))).any():
                yield fn, name, constraint, bad
                return
    for part in vars(fn).values():
        if isinstance(part, Distribution):
            yield from _invalid_parameters(part)
