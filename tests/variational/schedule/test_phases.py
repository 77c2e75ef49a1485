"""Each rule that plans the steps, on a case that goes wrong without it."""

from types import SimpleNamespace

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

from benchmarks import models
from pyro_sparseguide import fit
from pyro_sparseguide.linalg.gaussian import Gaussian
from pyro_sparseguide.linalg.pattern import Pattern
from pyro_sparseguide.variational.objective import Objective
from pyro_sparseguide.variational.schedule import phases
from pyro_sparseguide.variational.step.curvature import FirstOrder, SecondOrder
from pyro_sparseguide.variational.step.stepper import Iterate, Stepper
from tests.sampling.exact import binary, binary_data
from tests.variational.solving import solve
from tests.variational.toys import Normal, gaussian, stepper_on


@pytest.fixture(autouse=True)
def one_start(monkeypatch):
    monkeypatch.setattr(
        "pyro_sparseguide.fitting.search._reason_to_stay", lambda *_: "one start is under test"
    )


def test_many_locals_are_settled_with_more_draws_however_dear():
    """One pair biases a scale by about its SD at this size."""
    density = Normal()
    density.dim, density.work = 100_000, 10**7
    start = Gaussian.diagonal(np.zeros(density.dim), Pattern.identity(density.dim), 1.0)
    parts = [("x", density.dim)], density.dim, np.zeros(density.dim, bool), np.empty(0, int)
    objective = Objective(density, *parts, 0)
    stepper = Stepper(objective, start, FirstOrder(objective, start.pattern))
    assert stepper.pairs == 1
    next(phases.settle(stepper, phases.new_averager(stepper), False))
    assert stepper.pairs == 8


def test_dear_and_noisy_hessians_give_way_to_first_order_steps(monkeypatch):
    monkeypatch.setattr(
        SecondOrder, "matches_gradients", lambda *_: True
    )  # the other way to switch
    x = torch.randn(40, 60)
    y = 2 * x[:, :3].sum(1) + torch.randn(40)

    def horseshoe():
        scale = pyro.sample("scale", dist.HalfCauchy(0.1))
        own = pyro.sample("own", dist.HalfCauchy(torch.ones(60)).to_event(1))
        z = pyro.sample("z", dist.Normal(torch.zeros(60), 1.0).to_event(1))
        pyro.sample("y", dist.Normal(x @ (z * own * scale), 1.0).to_event(1), obs=y)

    with pytest.warns(match="still changing"):
        assert "first order" in solve(horseshoe, max_steps=200)[0].method


def test_a_drift_while_settling_calls_for_another_approach():
    group, x = torch.arange(300) % 10, 5000 + 2000 * torch.randn(300)
    y = 3e4 * (2 + 3e-4 * x + torch.linspace(-1, 1, 10)[group] + torch.randn(300))

    def model():
        a = pyro.sample("a", dist.Normal(0.0, 3e5))
        slope = pyro.sample("slope", dist.Normal(0.0, 300.0))
        sigma, tau = (pyro.sample(name, dist.HalfCauchy(3e4)) for name in ("sigma", "tau"))
        b = tau * pyro.sample("z", dist.Normal(torch.zeros(10), 1.0).to_event(1))
        pyro.sample("y", dist.Normal(a + slope * x + b[group], sigma).to_event(1), obs=y)

    assert not any(solve(model, seed=seed, max_steps=400)[0].trouble for seed in range(3))


def test_an_approach_goes_on_while_its_stretch_grows(float32):
    assert solve(*models.load("nile"), max_steps=150)[1] == pytest.approx(-642.35, abs=0.3)


def test_a_wide_start_is_narrowed():
    """Counts by calendar year: draws a tenth wide in the slope overflow."""
    year = 1950 + 60 * torch.rand(200)
    y = torch.poisson((5 + 0.03 * (year - 1980)).exp())

    def model():
        b = pyro.sample("b", dist.Normal(torch.zeros(2), 100.0).to_event(1))
        pyro.sample("y", dist.Poisson((b[0] + b[1] * year).exp()).to_event(1), obs=y)

    assert solve(model)[0].gaussian.loc[1] == pytest.approx(0.03, abs=0.002)


@pytest.mark.parametrize("seed", range(3))
def test_a_stale_approach_is_left_before_it_leads_away(seed):
    """A large model gets one pair of fixed draws, on which this one has no optimum."""
    assert fit(binary, binary_data(9000), seed=seed, correct=False, max_steps=100).converged


def test_noise_lowers_the_rate_after_the_first_windows_and_a_climb_restores_it():
    stepper = stepper_on(Normal(), gaussian(0.0, 1.0))
    settling = phases.settle(stepper, phases.new_averager(stepper), False)
    next(settling)

    def rates(steps, elbo, change):
        iterate = Iterate(stepper.q, elbo, np.ones(1), change)
        return [settling.send(iterate).rate for _ in range(steps)]

    noisy = rates(33, 0.0, 1.0)
    assert noisy[:20] == [0.5] * 20 and noisy[-1] == 0.05
    assert rates(17, 100.0, 0.0)[-1] == 0.1


@pytest.mark.parametrize("exact", [True, False])
def test_a_constant_hessian_whose_step_is_refused_is_not_trusted(exact):
    """It may be constant only as far as its own draws reach."""
    stepper = stepper_on(Normal(), gaussian(0.0, 1.0))
    curvature = SimpleNamespace(pairs=1, exact=exact, matches_gradients=lambda *_: True)
    approach, stepper.accepted = phases.approach(stepper, curvature), False
    next(approach)
    with pytest.raises(StopIteration) as end:
        while True:
            approach.send(Iterate(stepper.q, 0.0, np.zeros(1), 0.0))
    assert end.value.value is not exact
