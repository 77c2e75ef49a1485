"""Shapes that broadcast by mistake, beside Pyro's own verdict."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import Trace_ELBO
from pyro.infer.autoguide import AutoNormal

from pyro_sparseguide import fit
from pyro_sparseguide.distributions import RandomWalk, SparseMultivariateNormal
from pyro_sparseguide.errors import SparseGuideWarning

ROW = torch.linspace(1, 2, 4, dtype=torch.float64)
COLUMN = ROW[:, None]


def observe(fn, value=ROW):
    pyro.sample("y", fn, obs=value)


def rows(**options):
    return pyro.plate("rows", 4, **options)


MISTAKES = {
    "covariate": rows()(lambda a: observe(dist.Normal(a * COLUMN, 1.0))),
    "response": rows()(lambda a: observe(dist.Normal(a * ROW, 1.0), COLUMN)),
    "response and no covariate": rows()(lambda a: observe(dist.Normal(a, 1.0), COLUMN)),
    "no plate": lambda a: observe(dist.Normal(a * COLUMN + ROW, 1.0)),
    "event": lambda a: observe(dist.Normal(a * COLUMN, 1.0).to_event(1)),
    "mask": rows()(poutine.mask(lambda a: observe(dist.Normal(a, 1.0)), mask=COLUMN > 0)),
    "weights": rows()(poutine.scale(lambda a: observe(dist.Normal(a, 1.0)), scale=COLUMN)),
    "latent": rows()(lambda a: pyro.sample("y", dist.Normal(a * COLUMN, 1.0))),
    "factor": rows()(lambda a: pyro.factor("y", -((ROW - a * COLUMN) ** 2))),
    "vector": lambda a: observe(dist.MultivariateNormal(a * ROW, torch.eye(4)), COLUMN),
    "series column": lambda a: observe(RandomWalk(a.exp(), 4), COLUMN),
    "series length": lambda a: observe(RandomWalk(a.exp(), 5)),
    "series scales": lambda a: observe(RandomWalk(a.exp() * ROW, 4)),
    "sparse": lambda a: observe(SparseMultivariateNormal(a * ROW, torch.eye(4)), COLUMN),
}


def with_slope(rest):
    return lambda: rest(pyro.sample("a", dist.Normal(0.0, 1.0)))


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistaken_shape_is_refused(mistake):
    model = with_slope(MISTAKES[mistake])
    with pytest.raises(ValueError):
        Trace_ELBO().loss(model, AutoNormal(model))
    with pytest.raises(ValueError, match=r"Site 'y' .*shape \(4.*\(\d?"):
        fit(model)


def test_within_an_event_it_is_a_warning():
    with pytest.warns(SparseGuideWarning, match="'y'.*every row"):
        fit(with_slope(lambda a: observe(dist.Normal(a * COLUMN + ROW, 1.0).to_event(2))))


@pytest.mark.parametrize("plated", [False, True])
def test_a_dimension_without_a_plate_may_be_meant(plated):
    y = torch.randn(4, 4)
    context = rows() if plated else poutine.scale(scale=1.0)
    model = with_slope(context(lambda a: observe(dist.Normal(a, 1.0), y)))
    assert fit(model).summary()["mean"].item() == pytest.approx(y.sum().item() / 17)


def test_a_series_checks_its_length_without_validation():
    with pytest.raises(ValueError, match=r"RandomWalk has events of shape \(5,\).*\(4,\)"):
        RandomWalk(1.0, 5, validate_args=False).log_prob(ROW)
