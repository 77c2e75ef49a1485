"""Simulation-based calibration: over data from the prior, the truth's rank is uniform."""

import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from scipy import stats

from pyro_sparseguide import fit
from tests.models import glmm, glmm_data
from tests.sampling.exact import few_groups
from tests.sampling.hierarchies import correlated_slopes, scale_for_each_group

pytestmark = pytest.mark.slow


def trials(y):
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    scale = pyro.sample("scale", dist.HalfNormal(2.0))
    with pyro.plate("groups", 40):
        b = pyro.sample("b", dist.Normal(mean, scale))
        pyro.sample("y", dist.Binomial(5, logits=b), obs=y)


def assert_calibrated(model, posterior_draws, args=()):
    ranks, warned = [], 0
    for _ in range(200):
        truth = poutine.trace(poutine.uncondition(model)).get_trace(*args, None).nodes
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            draws = posterior_draws(fit(model, (*args, truth["y"]["value"])))
        warned += bool(caught)
        below = [(draws[name] < truth[name]["value"]).double().mean(0) for name in draws]
        ranks.append(torch.cat([rank.reshape(-1)[-2:] for rank in below]))
    assert warned <= 10
    for column in torch.stack(ranks).T:
        assert stats.kstest(column, "uniform").pvalue > 0.002


@pytest.mark.parametrize("model", [few_groups, trials, correlated_slopes, scale_for_each_group])
def test_the_default_fit(model):
    assert_calibrated(model, lambda result: result.sample(1000))


def test_refine():
    assert_calibrated(glmm, lambda result: result.refine().get_samples(), glmm_data(8, 40)[:3])
