"""What is read from a run of the model: fresh draws and computed values."""

from collections.abc import Collection
from typing import Any

import torch

from ...upstream.of_pyro import validation, with_duration
from ..checks.at_start.latents import draw
from ..density.observations import observation_shape
from ..density.terms import innermost, is_data, is_factor, pad_right
from ..running import sample_sites
from .new_rows import IMPUTED, SEEN


def predicted(trace: Any, fitted: Collection[str]) -> dict[str, torch.Tensor]:
    """Every site but the fitted ones. Data are drawn afresh only now: the run saw them as given."""
    sites = (s for s in sample_sites(trace) if s["name"] not in fitted and not is_factor(s))
    with validation(False):
        found = {s["name"]: _redraw(s) if is_data(s) else s["value"] for s in sites}
    for name in [name for name in found if name + SEEN in found and name + IMPUTED in trace]:
        imputed = trace.nodes[name + IMPUTED]  # Pyro has joined the two parts of an obs_mask
        missing = pad_right(imputed["mask"], imputed["fn"].event_dim)
        found[name] = torch.where(missing, imputed["value"], found[name + SEEN])
    return found


def computed_sites(trace: Any) -> list[dict[str, Any]]:
    """Those of ``pyro.deterministic``, and the ones that a reparametriser has replaced."""
    observed = (site for site in sample_sites(trace) if site["is_observed"])
    return [site for site in observed if not (is_data(site) or is_factor(site))]


def _redraw(site: dict[str, Any]) -> torch.Tensor:
    fn = with_duration(innermost(site["fn"]), site["value"])
    batch = observation_shape(site | {"mask": None})
    return draw(site["name"], fn if batch == fn.batch_shape else fn.expand(batch))
