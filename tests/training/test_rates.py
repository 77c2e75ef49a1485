"""Each rule of the steps on changing data, on a case that goes wrong without it."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_sparseguide import AutoSparseGaussian, NaturalSVI, fit
from pyro_sparseguide.training.rates import RateSchedule


def after_noise():
    schedule = RateSchedule(0)
    for step in range(100):
        schedule.note(np.array([(-1.0) ** step]))
    return schedule


def test_the_rate_falls_under_noise_and_starts_again_after_a_jump():
    schedule = after_noise()
    assert schedule.rate(1.0, 0.0) == pytest.approx(0.5 / 26**0.5)
    schedule.note(np.array([10.0]))
    assert schedule.rate(1.0, 0.0) == 0.5


def test_the_rate_rises_under_a_drift_no_larger_than_the_noise():
    schedule = after_noise()
    for _ in range(30):
        schedule.note(np.ones(1))
    assert schedule.rate(1.0, 0.0) == pytest.approx(0.5, rel=0.01)


def rows(batch, y):
    scale = pyro.sample("scale", dist.HalfNormal(2.0))
    b = pyro.sample("b", dist.Normal(torch.zeros(50), scale).to_event(1))
    with pyro.plate("rows", 500, subsample=batch) as chosen:
        pyro.sample("y", dist.Normal(b[chosen % 50], 1.0), obs=y[chosen])


def simulate():
    return torch.randn(50).repeat(10) + torch.randn(500)


def test_a_scale_waits_until_its_locals_have_seen_their_rows():
    y, svi = simulate(), NaturalSVI(rows, AutoSparseGaussian(rows))
    scales = []
    for batch in torch.randperm(500).split(25)[:8]:
        svi.step(batch, y)
        scales.append(svi.guide.median()["scale"].item())
    assert scales == pytest.approx([scales[0]] * 8)


def test_a_trained_guide_is_resumed_at_a_low_rate():
    y, guide = simulate(), AutoSparseGaussian(rows)
    fit(rows, (torch.arange(500), y), guide=guide, correct=False)
    before = guide.get_posterior()
    mean, sd, svi = before.mean.detach().clone(), before.stddev.detach(), NaturalSVI(rows, guide)
    for batch in torch.randperm(500).split(25)[:5]:
        svi.step(batch, y)
    assert ((guide.get_posterior().mean - mean) / sd).square().mean().sqrt() < 0.3
