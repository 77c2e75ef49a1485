"""What a Gaussian fit and its refined draws can both do."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from html import escape
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..errors import check_count
from ..model.bound import BoundModel
from ..model.layout import Site
from ..model.selection import labels, select_sites
from ..seeds import resolve_seed, seeded
from ..structure.sparsity import Sparsity
from .export import to_arviz

LEVELS = {"5%": 0.05, "50%": 0.5, "95%": 0.95}
_MOST_ROWS = 40  # when a result is printed


class Posterior(ABC):
    def __init__(self, sparsity: Sparsity, bound: BoundModel) -> None:
        self._layout, self._sparsity, self._bound = bound.layout, sparsity, bound

    def summary(self, sites: str | Sequence[str] | None = None) -> pd.DataFrame:
        """A row for each element, in constrained space, labelled as in ArviZ (``beta[0]``).

        :param sites: one name, several, or ``"all"``. By default, the global sites.
        """
        frames = []
        for site in select_sites(self._layout, self._sparsity, sites):
            columns = {name: np.ravel(column) for name, column in self._columns(site).items()}
            frames.append(pd.DataFrame(columns, index=labels(site)))
        return pd.concat(frames)

    def predict(
        self,
        model_args: Sequence[Any] | None = None,
        model_kwargs: dict[str, Any] | None = None,
        *,
        num_samples: int = 1000,
        seed: int | None = None,
    ) -> dict[str, torch.Tensor]:
        """Posterior predictive draws, of shape ``(num_samples, *site shape)``.

        Runs the model once for each draw of the latents, on the fitted data or on new arguments.
        Observed sites are drawn afresh. Deterministic sites are included, and so are latent sites
        that the fit does not have, such as a new group's, which come from their priors.
        """
        check_count("num_samples", num_samples)
        seed = resolve_seed(seed)
        draws = self._layout.constrain(self._free_draws(num_samples, np.random.default_rng(seed)))
        with seeded(seed):
            return self._bound.with_data(model_args, model_kwargs).predict(draws)

    def covariance(self, a: str, b: str | None = None, *, constrained: bool = True) -> torch.Tensor:
        """The covariance of two sites, or of one, with shape ``(*shape of a, *shape of b)``.

        :param constrained: whether it is of the model's own values or of their unconstrained
            coordinates.
        """
        layout = self._layout
        return self._covariance(layout[a], layout[b or a], constrained, False).to(layout.dtype)

    def correlation(
        self, a: str, b: str | None = None, *, constrained: bool = True
    ) -> torch.Tensor:
        """As :meth:`covariance`, scaled by the standard deviations."""
        layout = self._layout
        return self._covariance(layout[a], layout[b or a], constrained, True).to(layout.dtype)

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.4g}".format, max_rows=_MOST_ROWS)
        return f"{self._headline()}\n{table}"

    def _repr_html_(self) -> str:
        table = self.summary().to_html(float_format="{:.4g}".format, max_rows=_MOST_ROWS)
        return "<p>" + escape(self._headline()).replace("\n", "<br>") + f"</p>{table}"

    def _to_arviz(self, free: np.ndarray, log_likelihood: bool, **statistics: np.ndarray) -> Any:
        return to_arviz(self._layout, self._bound, free, log_likelihood, statistics)

    @abstractmethod
    def _headline(self) -> str: ...

    @abstractmethod
    def _columns(self, site: Site) -> dict[str, Any]:
        """The summary's columns, each with the site's shape."""

    @abstractmethod
    def _free_draws(self, count: int, rng: np.random.Generator) -> np.ndarray: ...

    @abstractmethod
    def _covariance(self, a: Site, b: Site, constrained: bool, scaled: bool) -> torch.Tensor: ...
