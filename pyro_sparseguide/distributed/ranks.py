"""What the fitting loop needs from other processes. Alone, every operation is the identity."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import torch.distributed as distributed


class Ranks:
    """One process. ``shared`` lists the coordinates that all ranks hold, last in the order."""

    rank, size = 0, 1
    shared = np.empty(0, int)

    def sum(self, x: Any) -> Any:
        return x

    def max(self, x: Any) -> Any:
        return x

    def gather(self, item: Any) -> list:
        return [item]

    def sums(self, *parts: Any) -> list:
        """Several sums in one message, since each message makes every rank wait for the slowest."""
        if self.size == 1:
            return list(parts)
        flat = self.sum(np.concatenate([np.ravel(part) for part in parts]))
        pieces = np.split(flat, np.cumsum([np.size(part) for part in parts]))
        return [piece.reshape(np.shape(part))[()] for piece, part in zip(pieces, parts)]

    def apart(self, x: float) -> np.ndarray:
        """A vector whose sum over the ranks lists each one's ``x``, so a maximum can ride along."""
        return np.where(np.arange(self.size) == self.rank, x, 0)

    def own(self, terms: np.ndarray) -> Any:
        """This rank's part of ``total``."""
        return terms.sum(-1) - terms[..., self.shared].sum(-1) if self.rank else terms.sum(-1)

    def total(self, terms: np.ndarray) -> Any:
        """Sum along coordinates over all ranks, counting shared ones once."""
        return self.sum(self.own(terms))

    def from_first(self, vector: np.ndarray) -> np.ndarray:
        """Give the shared coordinates the first rank's values, in place."""
        vector[self.shared] = self.gather(vector[self.shared])[0]
        return vector

    def complete(self, vectors: np.ndarray) -> np.ndarray:
        """Add up the ranks' contributions to the shared coordinates, in place."""
        if self.size > 1:
            vectors[..., self.shared] = self.sum(vectors[..., self.shared])
        return vectors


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
