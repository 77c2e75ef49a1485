"""Which observations are left out together."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from ..errors import name_sites
from ..model.density.observations import Observed


def read_groups(groups: Any, observed: dict[str, Observed]) -> tuple[np.ndarray, np.ndarray]:
    """The number of each observation's set, and the sets' sorted labels.

    :param groups: a label for each observation, with or without ones for the masked elements. By
        default, its flat index in the data.
    """
    counted = torch.cat([each.counted.flatten() for each in observed.values()]).numpy()
    rows = np.flatnonzero(counted)
    if groups is None:
        return np.arange(len(rows)), rows
    labels = _as_series(groups, observed)
    if len(labels) not in (len(rows), len(counted)):
        masked = f" ({len(counted):,} with the masked ones)" * (len(rows) < len(counted))
        raise ValueError(
            f"groups has {len(labels):,} labels, but there are {len(rows):,} observations{masked} "
            f"at {name_sites(observed)}. Give one label for each, site after site in the model's "
            "order, or choose among the sites with sites=."
        )
    labels = labels.iloc[rows] if len(labels) > len(rows) else labels
    if len(missing := labels.index[labels.isna()]):
        raise ValueError(
            f"groups is missing {len(missing):,} of its labels (first at index {missing[0]}). Give "
            "those observations a label, or mask them in the model."
        )
    try:
        codes, unique = pd.factorize(labels, sort=True)
    except TypeError as error:
        raise TypeError(
            f"groups must hold labels that can be sorted, such as numbers or strings ({error})."
        ) from None
    return codes.astype(np.int64), np.asarray(unique)


def _as_series(groups: Any, observed: dict[str, Observed]) -> pd.Series:
    if isinstance(groups, str | bytes | dict | set) or not np.iterable(groups):
        raise TypeError(
            "groups must hold a label for each observation, as a tensor, an array, a list or a "
            f"pandas column, but got {groups!r}."
        )
    if isinstance(groups, torch.Tensor):
        groups = groups.detach().cpu().numpy()
    elif not hasattr(groups, "shape"):
        groups = [x.tolist() if isinstance(x, torch.Tensor | np.ndarray) else x for x in groups]
        groups = np.array(groups, object) if groups and type(groups[0]) is list else groups
    if len(shape := getattr(groups, "shape", ())) > 1:
        shapes = [tuple(each.counted.shape) for each in observed.values()]
        whole = shapes[0] if len(shapes) == 1 else (len(shapes), *shapes[0])
        sizes = [n for n in shape if n > 1]
        if max(shape) < np.prod(shape) and sizes != [n for n in whole if n > 1]:
            raise ValueError(
                f"groups has shape {tuple(shape)}, but the observations at {name_sites(observed)} "
                f"have shape {whole}. Give the labels that shape, or flatten them in that order."
            )
        groups = np.asarray(groups).ravel()
    return pd.Series(groups).reset_index(drop=True).infer_objects()
