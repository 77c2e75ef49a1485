"""What the fitting loop needs from other processes. Alone, every operation is the identity."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import torch.distributed as distributed


class Ranks:
    """The interface, in its form for one process. Every rank must make the same calls in order."""

    rank, size = 0, 1
    #: The coordinates that all ranks hold. They come last in the order.
    shared = np.empty(0, int)

    @property
    def share(self) -> float:
        """The weight of a term that every rank computes."""
        return 1 / self.size

    @property
    def is_alone(self) -> bool:
        return self.size == 1

    def sum(self, x: Any) -> Any:
        return x

    def max(self, x: Any) -> Any:
        return x

    def gather(self, item: Any) -> list:
        return [item]

    def sums(self, *parts: Any) -> list:
        """Several sums in one message, since each message makes every rank wait for the slowest."""
        return list(parts)

    def own(self, terms: np.ndarray) -> Any:
        """This rank's part of ``total``."""
        return terms.sum(-1)

    def complete(self, vectors: np.ndarray) -> np.ndarray:
        """Add up the ranks' contributions to the shared coordinates, in place."""
        return vectors

    def refuse(self, reason: str) -> None:
        """Precedes work that only one process can do."""
        if not self.is_alone:
            raise NotImplementedError(reason)

    def any(self, flag: Any) -> bool:
        return bool(self.max(flag))

    def all(self, flag: Any) -> bool:
        return not self.max(not flag)

    def apart(self, x: float) -> np.ndarray:
        """A vector whose sum over the ranks lists each one's ``x``: a maximum within ``sums``."""
        return np.where(np.arange(self.size) == self.rank, x, 0)

    def total(self, terms: np.ndarray) -> Any:
        """Sum along coordinates over all ranks, counting shared ones once."""
        return self.sum(self.own(terms))

    def from_first(self, vector: np.ndarray) -> np.ndarray:
        """Give the shared coordinates the first rank's values, in place."""
        vector[self.shared] = self.gather(vector[self.shared])[0]
        return vector

    def within(self, dim: int) -> "Ranks":
        """The same ranks, for vectors of only the first ``dim`` coordinates."""
        ranks = copy.copy(self)
        ranks.shared = self.shared[self.shared < dim]
        return ranks


class ProcessGroup(Ranks):
    """The ranks of ``torch.distributed``'s default group."""

    def __init__(self) -> None:
        if not (distributed.is_available() and distributed.is_initialized()):
            raise RuntimeError(
                "shared= needs torch.distributed. Start the script with torchrun and call "
                "torch.distributed.init_process_group('gloo') first, or leave shared out."
            )
        self.rank, self.size = distributed.get_rank(), distributed.get_world_size()

    def sum(self, x: Any) -> Any:
        return self._reduce(x, distributed.ReduceOp.SUM)

    def max(self, x: Any) -> Any:
        return self._reduce(np.nan_to_num(x, nan=np.inf), distributed.ReduceOp.MAX)

    def gather(self, item: Any) -> list:
        items = [None] * self.size
        self._communicate(distributed.all_gather_object, items, item)
        return items

    def sums(self, *parts: Any) -> list:
        flat = self.sum(np.concatenate([np.ravel(part) for part in parts]))
        pieces = np.split(flat, np.cumsum([np.size(part) for part in parts]))
        return [piece.reshape(np.shape(part))[()] for piece, part in zip(pieces, parts)]

    def own(self, terms: np.ndarray) -> Any:
        return terms.sum(-1) - terms[..., self.shared].sum(-1) if self.rank else terms.sum(-1)

    def complete(self, vectors: np.ndarray) -> np.ndarray:
        vectors[..., self.shared] = self.sum(vectors[..., self.shared])
        return vectors

    def _reduce(self, x: Any, operation: Any) -> Any:
        array = np.array(x, np.float64, order="C")
        self._communicate(distributed.all_reduce, torch.from_numpy(array), operation)
        return array[()]

    def _communicate(self, collective: Callable, *args: Any) -> None:
        try:
            collective(*args)
        except RuntimeError as error:
            raise RuntimeError(
                f"Rank {self.rank} lost contact with another rank, which has died or did not "
                "answer within the process group's timeout. Look at that rank's output."
            ) from error
