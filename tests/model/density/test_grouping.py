"""The like sites of a loop, scored together, against the same sites scored one by one."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.distributions import transforms

from pyro_sparseguide.model.density import grouping
from tests.graph.test_branches import traced

STEPS = 9


class OwnState(dist.Normal):
    """Its density depends on something that is not among its tensors."""

    def log_prob(self, value):
        return -((value - self.loc.sort().values * self.factors["own"]) ** 2)


def own_state(x, s):
    fn = OwnState(x, s)
    fn.factors = {"own": s}
    return fn


def lower(x, s):
    return torch.eye(3) * s + x[:, None].tanh() * torch.ones(3, 3).tril(-1)


#: From a step's three latents and a global scale.
FAMILIES = {
    "normal": lambda x, s: dist.Normal(x, s).to_event(1),
    "log normal": lambda x, s: dist.LogNormal(x[0], s),
    "half Cauchy": lambda x, s: dist.HalfCauchy(x.exp()),
    "student": lambda x, s: dist.StudentT(2 + s, x[0], x[1].exp()),
    "Laplace": lambda x, s: dist.Laplace(x, s),
    "gamma": lambda x, s: dist.Gamma(1 + s, x.exp()),
    "Weibull": lambda x, s: dist.Weibull(x.exp(), 1 + s),
    "beta": lambda x, s: dist.Beta(1 + x[0].exp(), 1 + s),
    "Dirichlet": lambda x, s: dist.Dirichlet(1 + s * x.exp()),
    "von Mises": lambda x, s: dist.VonMises(x[0], s),
    "logits": lambda x, s: dist.Bernoulli(logits=x * s),
    "probs": lambda x, s: dist.Binomial(7, probs=(x * s).sigmoid()),
    "negative binomial": lambda x, s: dist.NegativeBinomial(1 + s, logits=x),
    "beta binomial": lambda x, s: dist.BetaBinomial(x.exp(), s, 5),
    "zero inflated": lambda x, s: dist.ZeroInflatedPoisson(x.exp(), gate_logits=s),
    "categorical": lambda x, s: dist.Categorical(logits=x * s),
    "multinomial": lambda x, s: dist.Multinomial(4, logits=x * s),
    "ordered": lambda x, s: dist.OrderedLogistic(x[0], torch.stack([-s, s])),
    "own factor": lambda x, s: dist.MultivariateNormal(x, scale_tril=lower(x, s)),
    "covariance": lambda x, s: dist.MultivariateNormal(x, torch.eye(3) + s),
    "large": lambda x, s: dist.MultivariateNormal(x.repeat(17), torch.eye(51) + s),
    "low rank": lambda x, s: dist.LowRankMultivariateNormal(x, x[:, None] * s, x.exp()),
    "multivariate t": lambda x, s: dist.MultivariateStudentT(3 + s, x, lower(x, s)),
    "mixture": lambda x, s: dist.MixtureSameFamily(dist.Categorical(logits=x), dist.Normal(x, s)),
    "transformed": lambda x, s: dist.TransformedDistribution(
        dist.Normal(x, 1.0), [transforms.AffineTransform(x[0], s), transforms.ExpTransform()]
    ),
    "masked": lambda x, s: dist.Normal(x, s).mask(torch.tensor([True, False, True])),
    "hidden Markov": lambda x, s: dist.DiscreteHMM(x, lower(x, s), dist.Normal(x.expand(4, 3), s)),
    "Gaussian HMM": lambda x, s: dist.GaussianHMM(
        *(dist.Normal(x, s).to_event(1), lower(x, s), dist.Normal(x, 1.0).to_event(1)),
        *(torch.eye(3), dist.Normal(x, s).to_event(1), False, 3),
    ),
    "own class": own_state,
}


def loop(family, data):
    s = pyro.sample("s", dist.LogNormal(0.0, 1.0))
    for t, y in enumerate(data):
        x = pyro.sample(f"x_{t}", dist.Normal(torch.zeros(3), s).to_event(1))
        pyro.deterministic(f"twice_{t}", 2 * x)
        with poutine.scale(scale=torch.tensor(1.0 + t)), poutine.mask(mask=torch.tensor(t != 2)):
            pyro.sample(f"y_{t}", family(x, s), obs=y)
        pyro.factor(f"pull_{t}", -(x[0] ** 4))


def both_ways(monkeypatch, family):
    data = [family(torch.randn(3) / 2, torch.tensor(1.0)).sample() for _ in range(STEPS)]
    together = traced(loop, family, data)
    monkeypatch.setattr(grouping, "_LEAST_ALIKE", STEPS + 1)
    return together, traced(loop, family, data)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_density_and_the_pattern_are_those_of_the_single_sites(monkeypatch, name):
    together, apart = both_ways(monkeypatch, FAMILIES[name])
    assert together.obstacle == apart.obstacle
    point = apart.joint.jitter(0.5)
    expected = apart.joint.evaluate(point, True)
    for found, wanted in zip(together.density.value_and_gradient(point[None]), expected):
        np.testing.assert_allclose(found[0], wanted, rtol=1e-9, atol=1e-9)
    assert (together.interactions().graph != apart.interactions().graph).nnz == 0
    assert together._compiled.may_have_kinks <= apart._compiled.may_have_kinks


@pytest.mark.parametrize("name", ["normal", "logits", "beta", "categorical", "covariance"])
def test_a_float32_loop_is_scored_in_float64(monkeypatch, float32, name):
    together, apart = both_ways(monkeypatch, FAMILIES[name])
    assert together.joint.expected.value == pytest.approx(apart.joint.expected.value, abs=1e-10)
    assert not together.joint.rounded and not together.obstacle


@pytest.mark.parametrize(
    ("name", "terms"), [("normal", 0), ("logits", 0), ("own class", STEPS - 1)]
)
def test_a_loop_is_scored_in_a_call_for_each_kind_of_site(name, terms):
    joint = traced(loop, FAMILIES[name], [torch.ones(3)] * STEPS).joint
    with joint.at(joint.probe) as flat:  # the scale has a Jacobian and a prior
        assert len(joint.run(flat, grouped=True).terms) == 2 + 4 + terms
