"""Notice any change in the data that a model reads."""

import numpy as np
import torch

from ..model.parameters import holding
from .batch import Batch, Sight

_JITTER = 0.01  # at a special point, such as zero, a covariate could change unseen
_FIRST_PATIENCE = 3  # steps on the same data, once they have changed, before a new trace
_WORTH_TRACING = 20  # steps; data that change sooner did not repay their trace


class Watch:
    """Runs the model at one fixed point at every step, and compares what it computes."""

    def __init__(self, loc: np.ndarray, rng: np.random.Generator) -> None:
        self._rng, self._point = rng, loc + _JITTER * rng.standard_normal(len(loc))
        self._params: list[tuple[torch.Tensor, torch.Tensor]] = []
        self._fingerprint: tuple | None = None
        #: How many steps before this one had its data.
        self.repeats = 0
        self._patience = 0

    @property
    def is_steady(self) -> bool:
        """Whether the data are likely to stay. The first that are seen are trusted to."""
        return self.repeats >= self._patience

    def look(self, batch: Batch) -> Sight:
        with holding(self._params):
            sight = batch.look(self._point)
        if list(map(id, sight.params)) != [id(param) for param, _ in self._params]:
            self._params = [(param, self._jittered(param)) for param in sight.params]
            with holding(self._params):
                sight = batch.look(self._point)
        self._note(None if batch.subsamples.indices else sight.fingerprint())
        return sight

    def distrust(self) -> None:
        """The data are not to be taken for the same, whatever the next look shows."""
        self._fingerprint, self._patience = None, max(self._patience, _FIRST_PATIENCE)
        self.repeats = 0

    def _note(self, fingerprint: tuple | None) -> None:
        if fingerprint is not None and fingerprint == self._fingerprint:
            self.repeats += 1
            return
        if fingerprint is None or self._fingerprint is not None:
            wasted = self.is_steady and self.repeats < _WORTH_TRACING
            self._patience = max(self._patience * (1 + wasted), _FIRST_PATIENCE)
        self._fingerprint, self.repeats = fingerprint, 0

    def _jittered(self, param: torch.Tensor) -> torch.Tensor:
        noise = torch.as_tensor(self._rng.standard_normal(tuple(param.shape)), dtype=param.dtype)
        return param.detach() + _JITTER * noise
