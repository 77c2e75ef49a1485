"""Pyro's diagonal and dense guides as covariance factors, for the paper's Algorithm 1."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pyro
import torch
from pyro.infer.autoguide import AutoDiagonalNormal, AutoMultivariateNormal

from ..linalg.autograd import as_array
from ..linalg.cholesky import dense_block
from ..linalg.gaussian import Gaussian
from ..linalg.pattern import Pattern
from ..model.layout import Layout
from ..upstream.of_pyro import set_up_guide, starting_scale, store_prefix

BASELINES = (AutoDiagonalNormal, AutoMultivariateNormal)

_fitted: WeakKeyDictionary = WeakKeyDictionary()  # a guide -> the scale that fit left it with


def read_baseline(guide: Any, layout: Layout, args: tuple, kwargs: dict) -> Gaussian:
    """The guide's mean and its factor ``L`` of the covariance."""
    if guide.prototype_trace is None:
        set_up_guide(guide, args, kwargs)
    sites = dict(guide.prototype_trace.iter_stochastic_nodes())
    layout.check_shapes({name: tuple(site["value"].shape) for name, site in sites.items()})
    loc, scale = as_array(guide.loc), as_array(guide.scale)
    if isinstance(guide, AutoDiagonalNormal):
        return Gaussian(loc, Pattern.identity(len(loc)), scale)
    pattern, lower = Pattern.dense(len(loc)), scale[:, None] * as_array(guide.scale_tril)
    return Gaussian(loc, pattern, lower[pattern.rows, pattern.columns])


def was_baseline_trained(guide: Any) -> bool:
    """Whether anything but ``fit`` has moved the guide's scale from its starting value."""
    if guide.prototype_trace is None:
        return False
    scale = guide.scale.detach()
    if guide in _fitted:
        return not torch.equal(scale, _fitted[guide])
    return not torch.allclose(scale, torch.tensor(starting_scale(guide)).to(scale))


def note_fitted(guide: Any) -> None:
    _fitted[guide] = guide.scale.detach().clone()


def write_baseline(guide: Any, fitted: Gaussian) -> Gaussian:
    """Set the guide from a covariance factor; returns the same Gaussian with a precision factor."""
    pattern, dtype = fitted.pattern, guide.loc.dtype
    scale = torch.from_numpy(fitted.values[pattern.diagonal])
    guide.loc.data.copy_(torch.from_numpy(fitted.loc))
    guide.scale = scale.to(dtype)
    store = pyro.get_param_store()
    for name in ("loc", "scale", "scale_tril"):  # or the guide would take up stale values there
        if store_prefix(guide) + name in store:
            del store[store_prefix(guide) + name]
    if isinstance(guide, AutoDiagonalNormal):
        return Gaussian(fitted.loc, pattern, 1 / fitted.values)
    lower = dense_block(pattern, fitted.values, pattern.dim)
    guide.scale_tril = (lower / scale[:, None]).to(dtype)
    # Reversing the order turns the upper triangle L^-T into a lower one.
    eye = torch.eye(pattern.dim, dtype=lower.dtype)
    inverse = torch.linalg.solve_triangular(lower, eye, upper=False).T.flip(0, 1).numpy()
    backwards = Pattern(pattern.starts, pattern.rows, np.arange(pattern.dim)[::-1])
    return Gaussian(fitted.loc, backwards, inverse[pattern.rows, pattern.columns])
