"""What a Gaussian fit and its refined draws can both do."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from functools import partial
from html import escape
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..errors import AccuracyWarning, check_count
from ..model.bound import BoundModel
from ..model.layout import Site
from ..model.selection import labels, select_names
from ..progress import interruptible, progress
from ..seeds import resolve_seed, seeded
from ..structure.sparsity import Sparsity
from ..validation.run import Caveats, FittedModel, cross_validate
from ..validation.scores import CrossValidation
from .computed import computed_tables, describe_parameters
from .targets import watched_coordinates

LEVELS = {"5%": 0.05, "50%": 0.5, "95%": 0.95}
_MOST_ROWS = 40  # when a result is printed


class Posterior(ABC):
    """The methods that ``FitResult`` and ``Draws`` share, in terms of a few that each defines."""

    def __init__(self, sparsity: Sparsity, bound: BoundModel) -> None:
        self._layout, self._sparsity, self._bound = bound.layout, sparsity, bound

    def summary(self, sites: str | Sequence[str] | None = None) -> pd.DataFrame:
        """A row for each element, in constrained space, labelled as in ArviZ (``beta[0]``).

        :param sites: one name, several, or ``"all"``. By default, the global sites. A
            deterministic site can be named too; its row comes from 4,000 draws.
        """
        names = select_names(self._layout, self._sparsity, sites)
        others = [name for name in names if name not in self._layout.sites]
        compute = partial(computed_tables, self._bound, others, self._free_draws, LEVELS)
        frames = interruptible(compute) if others else {}
        for site in (self._layout[name] for name in names if name not in frames):
            columns = {name: np.ravel(column) for name, column in self._columns(site).items()}
            frames[site.name] = pd.DataFrame(columns, index=labels(site))
        return pd.concat([frames[name] for name in names])

    def predict(
        self,
        model_args: Sequence[Any] | None = None,
        model_kwargs: dict[str, Any] | None = None,
        *,
        num_samples: int = 1000,
        seed: int | None = None,
        resample: str | Sequence[str] | None = None,
    ) -> dict[str, torch.Tensor]:
        """Posterior predictive draws, of shape ``(num_samples, *site shape)``.

        Runs the model on draws of the latents, with the fitted data or with new arguments.
        Observed sites are drawn afresh, while the values that the model was given flow on to later
        sites. Deterministic sites are included, and so are latent sites that the fit does not
        have, such as a new group's, which come from their priors.

        Without arguments the model is run as it was fitted. With them it is run as it is now, but
        for its parameters and its modules' buffers, which have their fitted values.

        :param resample: fitted sites to draw afresh from their priors, at whatever size the model
            now gives them: a latent of each row for new rows, or a group's effect for new groups.
        """
        check_count("num_samples", num_samples)
        if not isinstance(resample, Collection | None):
            raise TypeError(f"resample must be a list of site names, but got {resample!r}.")
        names = [resample] if isinstance(resample, str) else () if resample is None else resample

        def work() -> dict[str, torch.Tensor]:
            own = resolve_seed(seed)
            source = partial(self._free_draws, rng=np.random.default_rng(own))
            with seeded(own):
                return self._bound.predict(source, num_samples, model_args, model_kwargs, names)

        return interruptible(work)

    def cross_validate(
        self,
        groups: Any = None,
        sites: str | Sequence[str] | None = None,
        seed: int | None = None,
        *,
        max_refits: int = 5,
        progress_bar: bool | None = None,
    ) -> CrossValidation:
        """Leave out each observation, or each group, and score it given all the other data.

        The latents that a left-out set helps to place are integrated out, and the draws of the
        rest are reweighted. A term that this cannot vouch for is refitted, or else listed in
        ``doubtful`` with a warning. Pass the results for several models to :func:`compare`.

        :param groups: a label for each observation. Those that share one are left out together
            and scored jointly.
        :param sites: the observed sites or factors to score. By default, every observed site.
        :param max_refits: how many sets may get a fit of their own, each about as long as this one.
        """
        check_count("max_refits", max_refits, least=0)
        seed, sparsity = resolve_seed(seed), self._sparsity
        watched = watched_coordinates(self._layout, sparsity)
        fitted = FittedModel(self._bound, self._chain, sparsity, watched, self._caveats())

        def work() -> tuple[CrossValidation, list[str]]:
            bar = progress(progress_bar, "cross-validate", "terms", "in doubt", 0)
            with (
                seeded(seed),
                bar as report,
                np.errstate(all="ignore"),
                torch.inference_mode(False),
            ):
                rng = np.random.default_rng(seed)
                return cross_validate(fitted, groups, sites, max_refits, rng, report)

        scores, notes = interruptible(work)
        for note in notes:
            warnings.warn(note, AccuracyWarning, stacklevel=2)
        return scores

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
        return "\n".join([self._headline(), table, *describe_parameters(self._bound.params)])

    def _repr_html_(self) -> str:
        rows, sites = self.summary(), self._layout.sites
        marked = [
            label for name in self._doubtful() if name in sites for label in labels(sites[name])
        ]
        if rows.index.isin(marked).any():
            rows[""] = np.where(rows.index.isin(marked), "\N{WARNING SIGN} doubtful", "")
        table = rows.to_html(float_format="{:.4g}".format, max_rows=_MOST_ROWS)
        head = escape(self._headline()).replace("\n", "<br>")
        foot = "<br>".join(map(escape, describe_parameters(self._bound.params)))
        return f"<p>{head}</p>{table}" + f"<p>{foot}</p>" * bool(foot)

    @abstractmethod
    def _headline(self) -> str: ...

    @abstractmethod
    def _doubtful(self) -> list[str]: ...

    @abstractmethod
    def _columns(self, site: Site) -> dict[str, Any]:
        """The summary's columns, each with the site's shape."""

    @abstractmethod
    def _free_draws(self, count: int, rng: np.random.Generator) -> np.ndarray: ...

    @abstractmethod
    def _chain(self, most: int, rng: np.random.Generator) -> np.ndarray:
        """Distinct unconstrained draws, in the order in which they were made."""

    @abstractmethod
    def _caveats(self) -> Caveats: ...

    @abstractmethod
    def _covariance(self, a: Site, b: Site, constrained: bool, scaled: bool) -> torch.Tensor: ...
