"""Notice any change in what a model reads."""

from collections import deque
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from ...model.state.parameters import holding
from .batch import Batch, Sight

_JITTER = 0.01  # at a special point, such as zero, a covariate could change unseen
_FIRST_PATIENCE = 3  # steps on the same data, once they have changed, before a new trace
_WORTH_TRACING = 20  # steps; data that change sooner did not repay their trace


@dataclass
class _Post:
    """A fixed point, and what the model last computed there."""

    point: np.ndarray
    params: list[tuple[torch.Tensor, torch.Tensor]] = field(default_factory=list)
    fingerprint: tuple | None = None


class Watch:
    """Runs the model at a fixed point at every step, and compares what it computes.

    A limit or a threshold shows only where it acts, so several points may take turns.
    """

    def __init__(self, loc: np.ndarray, rng: np.random.Generator) -> None:
        self._rng = rng
        self._posts = deque([_Post(self.jittered(loc))])
        #: How many steps before this one had its data.
        self.repeats = 0
        self._patience = 0

    @property
    def is_steady(self) -> bool:
        """Whether the data are likely to stay. The first that are seen are trusted to."""
        return self.repeats >= self._patience

    def look(self, batch: Batch) -> Sight:
        """Data that were changing are checked as they are looked at."""
        self._posts.rotate()
        post = self._posts[0]
        post.params = [(p, v) for p, v in post.params if (p.shape, p.dtype) == (v.shape, v.dtype)]
        sight = self._look(batch, post, not self.repeats)
        if list(map(id, sight.params)) != [id(param) for param, _ in post.params]:
            post.params = [(p, self.jittered(p.detach())) for p in sight.params]
            sight = self._look(batch, post, True)
        fingerprint = None if batch.subsamples.indices else sight.fingerprint()
        if fingerprint is not None and fingerprint == post.fingerprint:
            self.repeats += 1
            return sight
        if fingerprint is None or post.fingerprint is not None:
            wasted = self.is_steady and self.repeats < _WORTH_TRACING
            self._patience = max(self._patience * (1 + wasted), _FIRST_PATIENCE)
        post.fingerprint, self._posts, self.repeats = fingerprint, deque([post]), 0
        return sight if sight.is_checked else self._look(batch, post, True)

    def move(self, batch: Batch, points: list[np.ndarray], params: list[torch.Tensor]) -> None:
        """Watch at these points in turn, if the model is finite there."""
        held, posts = [(param, param.detach().clone()) for param in params], deque[_Post]()
        for point in points:
            if not (sight := self._look(batch, _Post(point, held), False)).broken:
                posts.append(_Post(point, held, sight.fingerprint()))
        self._posts = posts or self._posts

    def distrust(self, loc: np.ndarray | None = None) -> None:
        """The data are not to be taken for the same, whatever the next look shows.

        :param loc: where to watch from now on, if not where it was.
        """
        post = self._posts[0] if loc is None else _Post(self.jittered(loc))
        post.fingerprint, self._posts = None, deque([post])
        self.repeats, self._patience = 0, max(self._patience, _FIRST_PATIENCE)

    def jittered(self, values: Any) -> Any:
        noise = _JITTER * self._rng.standard_normal(tuple(values.shape))
        if isinstance(values, torch.Tensor):
            return values + torch.as_tensor(noise, dtype=values.dtype)
        return values + noise

    def _look(self, batch: Batch, post: _Post, check: bool) -> Sight:
        with holding(post.params):
            return batch.look(post.point, check=check)
