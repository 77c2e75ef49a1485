"""The model's log density on a tape that also shows each observation's term."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from ..graph.density import CompiledDensity, Conditioned
from ..graph.lower import Lowered, lower
from ..graph.record import record
from ..graph.rolling import roll
from ..model.bound import BoundModel
from ..model.long_runs import paused_collection
from ..model.observations import Observed, own_terms, weights_of
from ..model.terms import site_log_prob
from ..structure.interactions import Interactions, find_interactions
from ..structure.sparsity import DEFAULT_MAX_NNZ


class Likelihood:
    """:param whole: the fit's own density."""

    def __init__(self, lowered: Lowered, centre: np.ndarray, whole: Conditioned) -> None:
        assert isinstance(whole.density, CompiledDensity)
        self._lowered, self._start = lowered, np.append(centre, whole.held)
        #: The model's own parameters, which follow the latents among the inputs.
        self.held = whole.held
        self.work, self.strong_zeros = whole.work, whole.density.tapes[0].strong_zeros
        #: It watches the observations.
        self.tape = roll(lowered.tape, *lowered.outputs)

    @cached_property
    def interactions(self) -> Interactions:
        return find_interactions(self.tape, len(self._start) - len(self.held), 2 * DEFAULT_MAX_NNZ)

    def without(self, rows: np.ndarray) -> Conditioned:
        """The log density of the latents when these observations are left out."""
        tape, (total, terms) = self._lowered.tape, self._lowered.outputs
        rest = tape.elements(tape.sub(total, tape.sum(terms[rows], [0])))
        density = CompiledDensity(replace(self._lowered, outputs=[rest]), self._start)
        if self.strong_zeros:
            density.use_strong_zeros()
        return Conditioned(density, self.held)


def trace_likelihood(bound: BoundModel, observed: dict[str, Observed]) -> Likelihood | None:
    """``None`` if no single tape holds at every point."""
    density = bound.density()
    assert bound.traced is not None
    if bound.traced.branches or not isinstance(density.density, CompiledDensity):
        return None
    joint = bound.traced.joint

    def score(site: dict[str, Any]) -> torch.Tensor:
        return (
            own_terms(site) * weights_of(site) if site["name"] in observed else site_log_prob(site)
        )

    def outputs(flat: torch.Tensor) -> list[torch.Tensor]:
        run = joint.run(flat, score=score)
        terms = dict(run.terms)
        return [run.value, *(terms[name] for name in observed)]

    with paused_collection():
        with joint.at(np.append(bound.centre, density.held)) as flat:
            leaves = {id(leaf): leaf for leaf in joint.params.values()}
            recording = record(lambda *_: outputs(flat), [flat, *leaves.values()])
        lowered = lower(recording)
    if lowered.obstacle or lowered.has_guards:
        return None
    total, *terms = lowered.outputs
    rows = [np.asarray(x)[each.counted.numpy()] for x, each in zip(terms, observed.values())]
    lowered = replace(lowered, outputs=[total, np.concatenate(rows)])
    return Likelihood(lowered, bound.centre, density)
