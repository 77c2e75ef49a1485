"""What a Gaussian fit and its refined draws can both do."""

import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from html import escape
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..errors import check_count
from ..seeds import resolve_seed, seeded
from ..structure.factor import Structure
from ..target.layout import Layout, Site
from .export import to_arviz
from .source import Source

LEVELS = {"5%": 0.05, "50%": 0.5, "95%": 0.95}
_SMALL_SITE = 16
_MOST_ROWS = 40  # when a result is printed


class Posterior(ABC):
    def __init__(self, layout: Layout, structure: Structure, source: Source) -> None:
        self._layout, self._structure, self._source = layout, structure, source

    def summary(self, sites: str | Sequence[str] | None = None) -> pd.DataFrame:
        """A row for each element, in constrained space, labelled as in ArviZ (``beta[0]``).

        :param sites: one name, several, or ``"all"``. By default, the global sites.
        """
        frames = []
        for site in self._select(sites):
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
            return self._source.with_data(model_args, model_kwargs).predict(draws)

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
        return to_arviz(self._layout, self._source, free, log_likelihood, statistics)

    def _select(self, sites: str | Sequence[str] | None) -> list[Site]:
        if sites is None:
            return self._global_sites() or list(self._layout)
        if isinstance(sites, str):
            whole = sites == "all" and sites not in self._layout.sites
            return list(self._layout) if whole else [self._layout[sites]]
        if not sites:
            raise ValueError("sites is empty. Name at least one site, or leave it out.")
        return [self._layout[name] for name in sites]

    def _global_sites(self) -> list[Site]:
        """Sites mostly of dense rows, and small ones that are in no plate and no loop."""
        family = {site.name: re.sub(r"\d+", "", site.name) for site in self._layout}
        sizes: Counter[str] = Counter()
        for site in self._layout:
            sizes[family[site.name]] += site.size
        members = Counter(family.values())
        chosen = []
        for site in self._layout:
            dense = self._structure._globals[site.start : site.start + site.size].sum()
            looped = members[family[site.name]] > 4 and sizes[family[site.name]] > _SMALL_SITE / 2
            small = site.size <= _SMALL_SITE and (dense or not (site.plates or looped))
            if small or 2 * dense >= max(site.size, 1):
                chosen.append(site)
        return chosen

    @abstractmethod
    def _headline(self) -> str: ...

    @abstractmethod
    def _columns(self, site: Site) -> dict[str, Any]:
        """The summary's columns, each with the site's shape."""

    @abstractmethod
    def _free_draws(self, count: int, rng: np.random.Generator) -> np.ndarray: ...

    @abstractmethod
    def _covariance(self, a: Site, b: Site, constrained: bool, scaled: bool) -> torch.Tensor: ...


def labels(site: Site) -> list[str]:
    if len(site.shape) < 2:
        return [f"{site.name}[{i}]" for i in range(*site.shape)] if site.shape else [site.name]
    return [f"{site.name}[{', '.join(map(str, index))}]" for index in np.ndindex(site.shape)]
