"""What counts as one observation, for the export to ArviZ and for cross-validation alike.

It is one element of an observed site that no mask hides. Dimensions that ``to_event`` has joined
count as elements, since they are independent; a truly multivariate value is one observation.
The terms of a ``pyro.factor`` count only if it is named, since a factor may as well be a prior.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch

from ...errors import name_sites
from ...upstream.of_pyro import validation
from ..running import sample_sites
from .float64 import Float64Mode
from .terms import elementwise_log_prob, innermost, is_data, is_factor, pad_right, unwrap

_FEW_RESPONSES = 3  # up to so many arrays named y1, y2, y3 are responses, not the steps of a loop


class Observed(NamedTuple):
    """One site. Its tensors lead with the shape of its observations."""

    site: dict[str, Any]
    #: ``None`` for a factor.
    value: torch.Tensor | None
    #: A mask of the elements that are observations.
    counted: torch.Tensor
    #: With a first dimension for the draws, if any were given.
    log_likelihood: torch.Tensor | None


class Observations(NamedTuple):
    """The observed sites of one run."""

    #: In the model's order.
    sites: dict[str, Observed]
    #: Factors that the user has neither named nor passed over by naming other sites.
    unread: list[str]


def observation_shape(site: dict[str, Any]) -> torch.Size:
    fn, value = site["fn"], site["value"]
    inner, counted = unwrap(fn, site["mask"])
    shapes = fn.batch_shape + fn.event_shape, value.shape
    own = (shape[: len(shape) - len(inner.event_shape)] for shape in shapes)
    return torch.broadcast_shapes(*own, getattr(counted, "shape", ()))


def counted_elements(site: dict[str, Any]) -> torch.Tensor:
    counted = unwrap(site["fn"], site["mask"])[1]
    return torch.as_tensor(True if counted is None else counted).expand(observation_shape(site))


def observed_value(site: dict[str, Any]) -> torch.Tensor | None:
    if is_factor(site):
        return None
    value, rank = site["value"].detach(), len(innermost(site["fn"]).event_shape)
    return value.expand(observation_shape(site) + value.shape[value.dim() - rank :]).clone()


def weights_of(site: dict[str, Any]) -> Any:
    """Those of ``poutine.scale``, so that they broadcast with the observations."""
    scale, joined = site["scale"], site["fn"].event_dim - len(innermost(site["fn"]).event_shape)
    return pad_right(scale, joined) if isinstance(scale, torch.Tensor) else scale


def own_terms(site: dict[str, Any]) -> torch.Tensor:
    """Each observation's log likelihood, unweighted, and zero under a mask."""
    return elementwise_log_prob(site).expand(observation_shape(site))


def pointwise(trace: Any, names: Sequence[str], dtype: torch.dtype) -> dict[str, torch.Tensor]:
    mode = Float64Mode()
    with validation(False), mode, mode.everything():
        terms = {name: own_terms(trace.nodes[name]) for name in names}
    return {name: term.to(dtype) for name, term in terms.items()}


def choose_sites(trace: Any, wanted: str | Sequence[str] | None) -> tuple[list[str], list[str]]:
    """The sites that hold the observations, and the factors that may hold further ones.

    :param wanted: names of sites or of loops. By default, every observed site.
    """
    sites = [site for site in sample_sites(trace) if is_data(site) or is_factor(site)]
    if wanted is None:
        factors = [s["name"] for s in sites if is_factor(s) and counted_elements(s).any()]
        return [site["name"] for site in sites if is_data(site)], factors
    wanted = [wanted] if isinstance(wanted, str) else wanted
    if not (isinstance(wanted, list | tuple) and wanted and all(type(n) is str for n in wanted)):
        raise TypeError(f"Expected a site's name or a list of names, but got {wanted!r}.")
    known = gather_loops(sites)
    offered = list(known)
    known |= {site["name"]: [site["name"]] for site in sites}
    for name in wanted:
        if name not in known:
            has = f"The model has {name_sites(offered)}" if offered else "The model has neither"
            raise ValueError(f"Site {name!r} is neither observed nor a pyro.factor. {has}.")
    chosen = {member for name in wanted for member in known[name]}
    return [site["name"] for site in sites if site["name"] in chosen], []


def gather_loops(sites: Sequence[dict[str, Any]]) -> dict[str, list[str]]:
    """The sites of a loop (``y_0``, ``y_1``, ...) under one name (``y``), and others alone."""
    stems = defaultdict(list)
    for site in sites:
        event = tuple(innermost(site["fn"]).event_shape)
        stems[re.sub(r"\d+", "*", site["name"]), event].append(site)
    taken, found = {site["name"] for site in sites}, {}
    for (stem, _), members in stems.items():
        names = [site["name"] for site in members]
        if len(members) > _FEW_RESPONSES or len(members) > 1 and all(map(_is_step, members)):
            name = re.sub(r"[_\W]*\*[])]?", "", stem).strip("_") or "loop"
            while name in taken:
                name += "_loop"
            taken.add(name)
            found[name] = names
        else:
            found |= {name: [name] for name in names}
    return found


def describe_unread(factors: Sequence[str], argument: str) -> str:
    return (
        f"The terms of pyro.factor at {name_sites(factors)} are not counted as observations, "
        f"since a factor may be a prior. Pass {argument}=[...] with the sites that hold the "
        "likelihood, be they observed sites or factors."
    )


def _is_step(site: dict[str, Any]) -> bool:
    in_sequence = any(not frame.vectorized for frame in site["cond_indep_stack"])
    return in_sequence or not observation_shape(site)
