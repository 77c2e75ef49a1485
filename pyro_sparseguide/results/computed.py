"""Summaries of what is not a latent site: deterministic sites, and the model's own parameters."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd
from torch.distributions import transform_to

from ..model.bound import BoundModel
from ..model.selection import element_labels
from ..model.state.parameters import Values
from ..seeds import seeded

_DRAWS = 4000  # put the error of a mean near 0.016 standard deviations
_MOST_SHOWN = 8  # parameters, and elements of each, in a printed result


def computed_tables(
    bound: BoundModel, names: Sequence[str], free_draws: Callable, levels: Mapping[str, float]
) -> dict[str, pd.DataFrame]:
    """The same draws at every call, without touching the global random state."""
    if bound.data is None:
        raise ValueError(
            f"{bound.layout.unknown(names[0])} To summarise or predict a deterministic site, pass "
            "the model's arguments to load."
        )
    with seeded(0):
        found = bound.computed(names, partial(free_draws, rng=np.random.default_rng(0)), _DRAWS)
    tables = {}
    for name, draws in found.items():
        values = draws.reshape(_DRAWS, -1).numpy()
        values = values if values.dtype.kind == "f" else values.astype(float)
        columns = {"mean": values.mean(0, float), "sd": values.std(0, float, ddof=1)}
        columns |= dict(zip(levels, np.quantile(values, list(levels.values()), axis=0)))
        tables[name] = pd.DataFrame(columns, index=element_labels(name, tuple(draws.shape[1:])))
    return tables


def describe_parameters(params: Values) -> list[str]:
    """Lines for a printed result; none if the model has learned nothing of its own."""
    learned = [(name, *entry) for name, entry in params.items() if entry[1] is not None]
    lines = ["Learned parameters (point estimates):"] * bool(learned)
    for name, free, constraint in learned[:_MOST_SHOWN]:
        value = transform_to(constraint)(free)
        text = ", ".join(f"{number:.4g}" for number in value.flatten()[:_MOST_SHOWN].tolist())
        more = f", ... of shape {tuple(value.shape)}" * (value.numel() > _MOST_SHOWN)
        lines.append(f"  {name} = {text}{more}")
    return lines + [f"  and {len(learned) - _MOST_SHOWN} more"] * (len(learned) > _MOST_SHOWN)
