"""A density in changed coordinates, where its tape cannot be rewritten for them."""

import numpy as np
import torch

from ..density import Density
from .change import CoordinateChange

_CALL_WORK, _ELEMENT_WORK = 20_000, 10  # of torch, in the units of ``Density.work``


class Composed:
    """It has no Hessians. The model's parameters, which come last, are passed on."""

    def __init__(self, density: Density, change: CoordinateChange) -> None:
        self._density, self._change, self.dim = density, change, density.dim
        elements = sum(step.undo.size for step in change.substitutions)
        self.work = density.work + _CALL_WORK + _ELEMENT_WORK * elements

    def value(self, points: np.ndarray) -> np.ndarray:
        own, volume = self._push(torch.tensor(points))
        return self._density.value(own.numpy()) + volume.numpy()

    def gradient(self, points: np.ndarray) -> np.ndarray:
        return self.value_and_gradient(points)[1]

    def value_and_gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with torch.inference_mode(False), torch.enable_grad():
            own, volume = self._push(given := torch.tensor(points, requires_grad=True))
            values, slopes = self._density.value_and_gradient(own.detach().numpy())
            (pulled,) = torch.autograd.grad(
                (own * torch.tensor(slopes)).sum() + volume.sum(), given
            )
        return values + volume.detach().numpy(), pulled.numpy()

    def _push(self, points: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        latents, volume = self._change.push(points[:, : self._change.dim])
        return torch.cat([latents, points[:, self._change.dim :]], 1), volume
