"""Constraints as plain data, by their public names and constructor arguments."""

from numbers import Integral
from typing import Any

import torch
from pyro.distributions import constraints

_SINGLETONS = (
    *("real", "simplex", "corr_cholesky", "corr_matrix", "positive_definite", "lower_cholesky"),
    *("ordered_vector", "positive_ordered_vector", "softplus_positive", "softplus_lower_cholesky"),
    *("unit_lower_cholesky", "sphere", "positive_semidefinite", "corr_cholesky_constraint"),
)
_FAMILIES = {
    "independent": ("base_constraint", "reinterpreted_batch_ndims"),
    "interval": ("lower_bound", "upper_bound"),
    "half_open_interval": ("lower_bound", "upper_bound"),
    "greater_than": ("lower_bound",),
    "greater_than_eq": ("lower_bound",),
    "less_than": ("upper_bound",),
    "cat": ("cseq", "dim", "lengths"),
    "stack": ("cseq", "dim"),
}


def encode_support(owner: str, value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [encode_support(owner, item) for item in value]
    if isinstance(value, torch.Tensor):
        return value.detach().clone()
    if isinstance(value, Integral):
        return int(value)
    if not isinstance(value, constraints.Constraint):
        return float(value)
    for name in _SINGLETONS:
        if type(value) is type(getattr(constraints, name, None)):
            return {"kind": name}
    for name, fields in _FAMILIES.items():
        if type(value) is getattr(constraints, name):
            return {
                "kind": name,
                "args": [encode_support(owner, getattr(value, f)) for f in fields],
            }
    raise ValueError(
        f"{owner!r} has the custom constraint {value}, which cannot be saved as plain data. "
        "Save result.guide.state_dict() instead."
    )


def decode_support(data: Any) -> Any:
    if isinstance(data, list):
        return [decode_support(item) for item in data]
    if not isinstance(data, dict):
        return data
    if data["kind"] in _SINGLETONS:
        return getattr(constraints, data["kind"])
    if data["kind"] in _FAMILIES:
        return getattr(constraints, data["kind"])(*decode_support(data["args"]))
    raise ValueError(f"unknown constraint {data['kind']!r}")
