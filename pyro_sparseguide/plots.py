"""Figures of a fit. Each function returns a matplotlib ``Figure`` and shows nothing by itself."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

try:
    import matplotlib.pyplot as plt
    from matplotlib.colors import ListedColormap
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch
except ImportError as error:
    raise ImportError("The plots need matplotlib. Install it: pip install matplotlib") from error
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtr

from .model.layout import Site
from .model.marginals import is_normal
from .model.selection import labels, select_sites
from .results.approximations import Approximation, CorrectedApproximation
from .results.draws import Draws
from .results.result import FitResult, record_of
from .structure.factor import sparsity_of
from .validation.comparison import rank
from .validation.scores import CrossValidation, error_of_sum

__all__ = ["differences", "elbo", "marginals", "pattern", "series"]

_GAUSSIAN, _EXACT = "tab:red", "0.35"
_STYLES: list[dict[str, Any]] = [
    {"color": _GAUSSIAN, "label": "Gaussian"},
    {"color": "tab:blue", "label": "corrected"},
]
_MOST_PANELS, _MOST_TICKS = 48, 40  # more cannot be read
_PIXELS = 300  # across a figure; finer entries of a pattern or steps of a trace are merged
_POINTS, _POINTS_IF_SIMULATED = 120, 25  # of a curve; gaps between simulated quantiles are noisy
_REACH = 3.0  # SDs on either side
_BANDWIDTH = 0.3  # SDs over which the gaps between a sample's quantiles are averaged


def pattern(source: Any) -> Figure:
    """The entries of the factor ``T`` in elimination order, each row coloured by its site.

    :param source: a result, a guide, or a guide's ``structure``.
    """
    if isinstance(source, FitResult):
        sparsity = record_of(source).sparsity
    else:
        sparsity = sparsity_of(getattr(source, "structure", source))
    entries, (names, family) = sparsity.pattern, sparsity.families()
    size, owner = min(entries.dim, _PIXELS), family[entries.order]
    # In a large pattern the globals get a margin of their own, or they would be too thin to see.
    dense = min(int(np.cumprod(sparsity.globals[entries.order][::-1]).sum()), entries.dim - 1)
    margin = max(dense * size // entries.dim, min(4 * dense, size // 8) * (size < entries.dim))
    knots = [0, entries.dim - dense, entries.dim], [0, size - margin, size]
    edges = np.interp(np.arange(entries.dim + 1), *knots).astype(int).clip(max=size)
    image = np.full((size, size), np.nan)
    image[edges[entries.rows], edges[entries.columns]] = owner[entries.rows] % 10
    for k in range(entries.dim - dense, entries.dim):
        image[edges[k] : edges[k + 1]] = image[edges[k]]
        image[:, edges[k] : edges[k + 1]] = image[:, edges[k], None]
    figure, axes = plt.subplots(figsize=(6.5, 5), layout="constrained")
    colours = plt.colormaps["tab10"](np.arange(10))
    axes.imshow(image, ListedColormap(colours), vmin=-0.5, vmax=9.5, interpolation="nearest")
    axes.set(xticks=[], yticks=[], title=f"{entries.dim:,} latents, {entries.nnz:,} entries")
    if size < entries.dim and dense:
        axes.set_xlabel("the globals' rows are enlarged")
    patches = [Patch(color=colour, label=name) for colour, name in zip(colours, names)]
    axes.legend(handles=patches, title="site", loc="upper right", frameon=False)
    return figure


def differences(scores: Mapping[str, CrossValidation]) -> Figure:
    """Each model's pointwise terms less the best model's. Below zero, it predicts that set worse.

    :param scores: as for :func:`compare`.
    """
    (first, best), *others = rank(scores).items()
    size = (6.5, 1 + 2.2 * len(others))
    figure, panels = plt.subplots(len(others), figsize=size, layout="constrained", squeeze=False)
    for axes, (name, cv) in zip(panels[:, 0], others):
        gaps, numeric = cv.pointwise - best.pointwise, cv.labels.dtype.kind in "iufM"
        places = cv.labels if numeric else np.arange(len(gaps))
        doubted = _is_doubtful(cv) | _is_doubtful(best)
        axes.axhline(0, color=_EXACT, linewidth=0.8)
        axes.plot(places[~doubted], gaps[~doubted], ".", rasterized=len(gaps) > _PIXELS)
        if doubted.any():
            axes.plot(places[doubted], gaps[doubted], "x", color=_GAUSSIAN, label="doubtful")
            axes.legend(frameon=False)
        if not numeric:
            step = len(gaps) // _MOST_TICKS + 1
            axes.set_xticks(places[::step], map(str, cv.labels[::step]), rotation=90)
        title = f"{name} less {first}: {gaps.sum():,.1f} (SE {error_of_sum(gaps):,.1f})"
        axes.set(title=title, xlabel="left out", ylabel="difference in log density")
    return figure


def elbo(result: FitResult) -> Figure:
    """The ELBO at each step, on a scale that shows both the climb and the end."""
    history = np.array(result.history)
    figure, axes = plt.subplots(figsize=(6.5, 3.5), layout="constrained")
    window = max(len(history) // _PIXELS, 1)
    means = history[: len(history) // window * window].reshape(-1, window).mean(1)
    axes.plot(window * np.arange(1, len(means) + 1), means - result.elbo, color=_GAUSSIAN)
    axes.axhline(0, color=_EXACT, linewidth=0.8)
    axes.set_yscale("symlog", linthresh=10)
    axes.set_ylim(top=max(np.nanmax(means - result.elbo, initial=0), 1) * 1.5)
    axes.set_xlabel("step" if window == 1 else f"step (means of {window})")
    axes.set_ylabel(f"ELBO minus its final {result.elbo:,.1f}")
    return figure


def marginals(
    result: FitResult, draws: Any = None, sites: str | Sequence[str] | None = None
) -> Figure:
    """The marginal densities of the Gaussian and its correction, against exact draws if given.

    :param draws: from ``result.refine()``, or a dictionary of draws from any other sampler.
    :param sites: by default, the global sites.
    """
    record = record_of(result)
    chosen = select_sites(record.bound.layout, record.sparsity, sites)
    exact = _by_site(draws, chosen)
    panels = [(site, k, label) for site in chosen for k, label in enumerate(labels(site))]
    if len(panels) > _MOST_PANELS:
        if sites is not None:
            raise ValueError(
                f"That would be {len(panels)} panels, and at most {_MOST_PANELS} are drawn. Name "
                "smaller sites, or use plots.series for a long one."
            )
        panels = panels[:_MOST_PANELS]
    columns = min(len(panels), 4)
    rows = math.ceil(len(panels) / columns)
    size = (max(2.6 * columns, 3.5), 2.1 * rows + 0.4)
    figure, grid = plt.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")
    gaussian, answer, curves = record.uncorrected(), record.approximation(), {}
    for axes, (site, k, label) in zip(grid.flat, panels):
        if site not in curves:
            exact_quantiles = site.is_elementwise and is_normal([site], gaussian.gaussian)
            points = _POINTS if exact_quantiles else _POINTS_IF_SIMULATED
            curves[site] = [_density(gaussian, site, points)]
            curves[site] += [_density(answer, site, _POINTS)] if result.corrected else []
        if site in exact:
            values = exact[site][:, k]
            span = tuple(np.quantile(values, [0.001, 0.999]))
            axes.hist(values, 40, range=span, density=True, color=_EXACT, alpha=0.4, label="HMC")
        for (x, density), style in zip(curves[site], _STYLES):
            if np.isfinite(density[:, k]).all():  # a fixed entry of a correlation factor has none
                axes.plot(x[:, k], density[:, k], **style)
        axes.set(title=label, yticks=[], ylim=(0, None))
    for axes in grid.flat[len(panels) :]:
        axes.set_visible(False)
    handles = max((axes.get_legend_handles_labels() for axes in grid.flat), key=lambda h: len(h[0]))
    figure.legend(*handles, loc="outside lower center", ncols=3, frameon=False)
    return figure


def series(result: FitResult, site: str, draws: Any = None, *, probability: float = 0.9) -> Figure:
    """A one-dimensional site's median and central band, with those of exact draws if given."""
    record = record_of(result)
    chosen = record.bound.layout[site]
    exact = _by_site(draws, [chosen])
    if sum(size > 1 for size in chosen.shape) != 1:
        raise ValueError(f"Site {site!r} has shape {chosen.shape}, but a series needs one axis.")
    if not 0 < probability < 1:
        raise ValueError(f"probability must be between 0 and 1, but got {probability!r}.")
    levels = [(1 - probability) / 2, 0.5, (1 + probability) / 2]
    low, middle, high = record.approximation().quantiles(chosen, levels)
    style = _STYLES[result.corrected]
    figure, axes = plt.subplots(figsize=(9, 3.4), layout="constrained")
    axes.fill_between(np.arange(len(low)), low, high, color=style["color"], alpha=0.2, linewidth=0)
    axes.plot(middle, linewidth=1.2, **style)
    if exact:
        low, middle, high = np.quantile(exact[chosen], levels, axis=0)
        axes.plot(middle, color=_EXACT, linewidth=0.8, label="HMC")
        axes.plot(np.stack([low, high], 1), color=_EXACT, linewidth=0.6, linestyle=":")
    axes.set(xlabel="index", ylabel=site, title=f"Median and {probability:.0%} band")
    axes.legend(frameon=False)
    return figure


def _density(source: Approximation, site: Site, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and densities, from the gaps between quantiles, with a column for each element."""
    levels = ndtr(np.linspace(-_REACH, _REACH, count))
    x = source.quantiles(site, levels)
    masses, gaps = np.diff(levels)[:, None], np.diff(x, axis=0)
    if isinstance(source, CorrectedApproximation):  # positive weights keep the density positive
        width = _BANDWIDTH * count / (2 * _REACH)
        masses, gaps = (gaussian_filter1d(part, width, axis=0) for part in (masses, gaps))
    with np.errstate(divide="ignore"):
        return (x[1:] + x[:-1]) / 2, masses / gaps


def _is_doubtful(cv: CrossValidation) -> np.ndarray:
    return pd.Series(cv.labels).isin(cv.doubtful).to_numpy()


def _by_site(draws: Any, sites: list[Site]) -> dict[Site, np.ndarray]:
    """A row for each draw, of those sites that have any."""
    samples = draws.get_samples() if isinstance(draws, Draws) else draws or {}
    found = {site: np.asarray(samples[site.name]) for site in sites if site.name in samples}
    for site, values in found.items():
        if math.prod(values.shape[1:]) != math.prod(site.shape):
            raise ValueError(
                f"The draws of site {site.name!r} have shape {values.shape}, but each should have "
                f"shape {site.shape}. Give them one leading dimension, without group_by_chain."
            )
    return {site: values.reshape(len(values), -1) for site, values in found.items()}
