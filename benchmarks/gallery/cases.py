"""Finding the models, their data and their references."""

import importlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import torch
from pyro import poutine
from pyro.infer.autoguide.initialization import InitMessenger
from pyro.poutine.util import prune_subsample_sites
from torch.distributions import biject_to

Data = dict[str, Any]


def names(folder: str) -> list[str]:
    """The models in ``"models"`` or ``"held_out"``."""
    return sorted(file.stem for file in (Path(__file__).parent / folder).glob("[!_]*.py"))


def tensors(data: Mapping[str, Any]) -> Data:
    return {k: torch.tensor(v) if isinstance(v, np.ndarray) else v for k, v in data.items()}


@dataclass(frozen=True)
class Case:
    """A model and its data, as NumPy arrays. Torch's default dtype should be float64."""

    name: str
    module: ModuleType
    data: Data
    reference_file: Path

    def reference(self) -> dict[str, Any]:
        """For each site: the flat ``index`` of the kept elements, their ``sd`` and quantiles."""
        return json.loads(self.reference_file.read_text())["sites"]

    def trace(self, seed: int = 0) -> poutine.Trace:
        """A run at a random point near the unconstrained origin. A prior's draw may overflow."""
        generator = torch.Generator().manual_seed(seed)

        def near_origin(site: dict[str, Any]) -> torch.Tensor:
            free = torch.rand(_free_shape(site), generator=generator) - 0.5
            return biject_to(site["fn"].support)(free)

        model = InitMessenger(near_origin)(self.module.model)
        return prune_subsample_sites(poutine.trace(model).get_trace(tensors(self.data)))

    def count_latents(self) -> int:
        """The number of unconstrained coordinates."""
        return sum(_free_shape(site).numel() for _, site in self.trace().iter_stochastic_nodes())


def load(folder: str, name: str) -> Case:
    module = importlib.import_module(f"{__package__}.{folder}.{name}")
    reference_file = Path(__file__).parent / folder / "references" / f"{name}.json"
    return Case(name, module, module.data(), reference_file)


def _free_shape(site: dict[str, Any]) -> torch.Size:
    return torch.Size(biject_to(site["fn"].support).inverse_shape(site["fn"].shape()))
