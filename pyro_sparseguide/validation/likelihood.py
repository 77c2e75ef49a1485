"""The model's log density on a tape that also shows each observation's term."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from ..graph.compile.rolling import roll
from ..graph.coordinates.change import CoordinateChange
from ..graph.density import CompiledDensity, Conditioned
from ..graph.record.lower import Lowered, lower
from ..graph.record.recorder import record
from ..model.bound import BoundModel
from ..model.density.observations import Observed, own_terms, weights_of
from ..model.density.terms import site_log_prob
from ..model.long_runs import paused_collection
from ..structure.changes import change_tape
from ..structure.interactions import Interactions, find_interactions
from ..structure.sparsity import DEFAULT_MAX_NNZ


class Likelihood:
    """The log joint as a tape, from which any observations' terms can be taken out.

    :param whole: the fit's own density.
    :param change: the coordinates of the tape and of ``centre``, if not the model's own.
    """

    def __init__(
        self,
        lowered: Lowered,
        centre: np.ndarray,
        whole: Conditioned,
        change: CoordinateChange | None = None,
    ) -> None:
        assert isinstance(whole.density, CompiledDensity)
        self._lowered, self._start = lowered, np.append(centre, whole.held)
        #: The model's own parameters, which follow the latents among the inputs.
        self.held = whole.held
        self.work, self.strong_zeros = whole.work, whole.density.tapes[0].strong_zeros
        self.change = change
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


def trace_likelihood(
    bound: BoundModel, observed: dict[str, Observed], change: CoordinateChange | None
) -> Likelihood | None:
    """``None`` if no single sparse tape holds at every point.

    :param change: the fit's coordinates. If it has any, this tape too is rewritten for its sums.
    """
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
            recording = record(lambda *_: outputs(flat), [flat, *joint.leaves])
        lowered = lower(recording)
    if lowered.obstacle or lowered.has_guards:
        return None
    total, *terms = lowered.outputs
    rows = [np.asarray(x)[each.counted.numpy()] for x, each in zip(terms, observed.values())]
    lowered = replace(lowered, outputs=[total, np.concatenate(rows)])
    if change is None:
        return Likelihood(lowered, bound.centre, density)
    plain = CompiledDensity(lowered, joint.probe)
    found = change_tape(lowered, plain, bound.layout.unbounded(), 2 * DEFAULT_MAX_NNZ)
    if found is None:
        return None
    own = found[0].change
    return Likelihood(found[1], own.from_model(bound.centre), density, own)
