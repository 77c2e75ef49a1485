"""A model that is invalid somewhere is refused or warned of, by its site and the true cause."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import scipy.optimize
import scipy.stats
import torch
from pyro import poutine

from pyro_sparseguide import AutoSparseGaussian, fit
from pyro_sparseguide.errors import ConvergenceWarning, StructureWarning
from tests.model.checks.test_guards import normal, observe
from tests.monte_carlo import assert_within

X = torch.linspace(-2, 2, 60, dtype=torch.float64)
INVALID = {
    "'y' has an invalid probs.*logits=": lambda a: observe(
        "y", dist.Bernoulli(0.5 + a * X), 1.0 * (X > 0)
    ),
    "'y' has an invalid rate": lambda a: observe(
        "y", dist.Poisson(3 + a * X), (9 * X).relu().round()
    ),
    "'y' has .* of 60.*outside.*bound is latent": lambda a: observe(
        "y", dist.Pareto(a.exp(), 3.0), 3 + X
    ),
    "validation stops the model at site 'f'.*within the support": lambda a: pyro.factor(
        "f", dist.Poisson(a.exp()).log_prob(X.abs()).sum()
    ),
    "'y' has 60 of 60.*outside": lambda a: observe("y", dist.Binomial(9, logits=a), 2.5 + 0 * X),
    "'y' has 15 of 60.*outside": lambda a: observe("y", dist.Pareto(2.0, a.exp()), 3 + X),
    "validation stops.*scale > 0": lambda a: poutine.scale(observe, 1 + X)(
        "y", dist.Normal(a, 1.0), 0.0
    ),
}


@pytest.mark.parametrize("message", INVALID)
def test_what_pyro_refuses_is_refused_and_changes_nothing(message):
    def model():
        pyro.param("own", torch.tensor(1.0))
        INVALID[message](a := normal("a"))
        observe("ya", dist.Normal(a, 0.001), 2.0)

    guide = AutoSparseGaussian(model)
    with pytest.raises(ValueError, match=message):
        fit(model, guide=guide, max_steps=100)
    assert guide.prototype_trace is None and len(pyro.get_param_store()) == 0


def test_a_model_that_is_invalid_at_some_draws_warns():
    def model():
        a = normal("a")
        observe("ya", dist.Normal(a, 0.2), 0.2)
        observe("y", dist.Poisson(a), 0.0)

    with pytest.warns(ConvergenceWarning, match="invalid at .* of 32 draws.*'y'.*rate"):
        assert not fit(model).converged


def test_a_model_that_is_invalid_only_far_from_its_posterior_is_fine():
    y = torch.bernoulli(torch.full((400,), 0.5))
    result = fit(lambda: observe("y", dist.Bernoulli(pyro.sample("p", dist.Normal(0.3, 1.0))), y))
    assert result.converged and result.summary()["mean"].item() == pytest.approx(
        y.mean().item(), abs=0.01
    )


class Sloppy(dist.TorchDistribution):
    """Declares a support that it neither checks nor needs."""

    arg_constraints, support = {}, dist.constraints.nonnegative_integer

    def __init__(self, rate):
        self.rate = rate
        super().__init__()

    def log_prob(self, value):
        return value * self.rate.log() - self.rate


@pytest.mark.parametrize("way", ["validate_args", "wrapped", "globally", "unchecked"])
def test_data_that_pyro_takes_are_taken(way):
    y = 0.7 * torch.arange(30.0)

    def model():
        rate = pyro.sample("rate", dist.Gamma(1.0, 1.0))
        fn = dist.Poisson(rate, validate_args=None if way == "globally" else False)
        if way == "unchecked":
            return pyro.sample("y", Sloppy(rate), obs=y)
        with pyro.plate("rows", 30):
            pyro.sample("y", fn.mask(y > -1) if way == "wrapped" else fn, obs=y)

    if way == "globally":
        with pyro.validation_enabled(False), pytest.warns(ConvergenceWarning, match="'y'.*outside"):
            result = fit(model)
    else:
        result = fit(model)
    assert result.summary()["mean"].item() == pytest.approx((1 + y.sum().item()) / 31, rel=0.005)


MASKED = {
    "LogNormal": (lambda a: dist.LogNormal(a, 1.0), [1.5, 0.0, 3.0]),
    "Beta": (lambda a: dist.Beta(a.exp(), 2.0), [0.2, 1.0, 0.4]),
    "Poisson": (lambda a: dist.Poisson(a.exp()), [2.0, -1.0, 3.0]),
    "Categorical": (lambda a: dist.Categorical(logits=a * torch.arange(3.0)), [2, -99, 1]),
    "Dirichlet": (
        lambda a: dist.Dirichlet(a.exp().expand(2)),
        [[0.2, 0.8], [0.0, 0.0], [0.5, 0.5]],
    ),
}


@pytest.mark.parametrize("family", MASKED)
@pytest.mark.parametrize("way", ["handler", "method", "event"])
def test_masked_values_may_lie_outside_the_support(family, way):
    make, y, keep = (
        MASKED[family][0],
        torch.tensor(MASKED[family][1]),
        torch.tensor([1, 0, 1]).bool(),
    )

    def model(y, keep):
        fn = make(normal("a")).expand([len(y)])
        with poutine.mask(mask=keep if way == "handler" else True):
            fn = fn if way == "handler" else fn.mask(keep)
            pyro.sample("y", fn.to_event(1) if way == "event" else fn, obs=y)

    masked, dropped = (traced_value(model, *args) for args in ((y, keep), (y[keep], keep[keep])))
    np.testing.assert_allclose(masked, dropped)


def traced_value(model, *args):
    result = fit(model, args, seed=0)
    return result.elbo, *result.guide.quantiles([0.1, 0.9])["a"]


@pytest.mark.parametrize("centre", [5, 60])
def test_other_starts_are_tried(centre, float32):
    z = centre + np.random.default_rng(0).normal(size=200)
    cut, y = z > centre + 1, torch.tensor(np.minimum(z, centre + 1)).float()

    def model():
        law = dist.Normal(normal("a", 100.0), pyro.sample("s", dist.HalfNormal(5.0)))
        observe("y", law, y[~cut])
        pyro.factor("censored", torch.log(1 - law.cdf(y[cut])).sum())

    data = scipy.stats.CensoredData.right_censored(y.double().numpy(), cut)
    np.testing.assert_allclose(fit(model).summary()["mean"], scipy.stats.norm.fit(data), atol=0.03)
    guide = AutoSparseGaussian(model)
    guide()
    assert (
        poutine.trace(poutine.condition(model, guide.median())).get_trace().log_prob_sum()
        > -math.inf
    )


def test_a_start_at_which_the_model_itself_fails():
    def model():
        a = normal("a")
        observe("ya", dist.Normal(a, 0.1), 3.0)
        root = torch.linalg.cholesky((a**2).reshape(1, 1))
        observe("y", dist.Normal(0.0, root[0, 0]), 3.0)

    assert fit(model).summary()["mean"].item() == pytest.approx(2.97, abs=0.02)


def test_the_way_out_for_a_discrete_site():
    for infer in ({}, {"enumerate": "parallel"}):
        with pytest.raises(ValueError, match="'n'.*cannot list the values of a Poisson.*Categ"):
            fit(lambda infer=infer: pyro.sample("n", dist.Poisson(normal("a").exp()), infer=infer))
    with pytest.raises(ValueError, match="https://pyro.ai/examples/enumeration.html"):
        AutoSparseGaussian(lambda: pyro.sample("z", dist.Bernoulli(0.5)))()


def test_enumeration_needs_plates():
    def model():
        z = pyro.sample("z", dist.Bernoulli(logits=normal("a")), infer={"enumerate": "parallel"})
        pyro.sample("y", dist.Normal(z, 1.0), obs=torch.ones(2))

    with pytest.raises(ValueError, match="'y'.*no plate declares"):
        fit(model)


COUPLINGS = {
    "cumsum.*RandomWalk": lambda u: pyro.factor("y", -u.exp().cumsum(0).square().sum()),
    "not linear": lambda u: pyro.factor("y", -(u.tanh().sum() ** 2)),
    "normalise": lambda u: observe("y", dist.Poisson(u.exp() / u.exp().mean()), u.new_zeros(510)),
    "softmax": lambda u: pyro.sample("y", dist.Categorical(logits=u), obs=torch.tensor(0)),
    "dense matrix": lambda u: observe(
        "y", dist.Normal(torch.arange(1020.0).view(2, -1) @ u, 1.0), [0.0, 1.0]
    ),
}


@pytest.mark.parametrize("cause", COUPLINGS)
def test_what_made_a_block_dense(cause, monkeypatch):
    monkeypatch.setattr("pyro_sparseguide.structure.sparsity._LARGE_BLOCK", 500)
    with pytest.warns(StructureWarning, match=f"'u'.*terms of site 'y'.*{cause}") as caught:
        AutoSparseGaussian(lambda: COUPLINGS[cause](normal("u", 1.0, 510)))()
    assert ("cumsum" in str(caught[0].message)) == ("cumsum" in cause)


def test_states_that_exclude_the_data_are_summed_over():
    y, counts = np.array([1.0, 12.0, 4.0]), np.arange(30.0)[:, None]

    def model():
        p = pyro.sample("p", dist.Beta(2.0, 2.0))
        prior = dist.Categorical(logits=dist.Poisson(8.0).log_prob(torch.arange(30.0)))
        with pyro.plate("sites", 3):
            n = pyro.sample("n", prior, infer={"enumerate": "parallel"})
            pyro.sample("y", dist.Binomial(n, p, validate_args=False), obs=torch.tensor(y))
        pyro.deterministic("percent", 100 * p)
        pyro.deterministic("twice", 2 * n)

    grid, stats = np.linspace(0.001, 0.999, 500), scipy.stats
    each = stats.poisson.pmf(counts, 8) * stats.binom.pmf(y, counts, grid[:, None, None])
    mean = np.average(grid, weights=each.sum(1).prod(1) * grid * (1 - grid))
    result = fit(model)
    found, sd = result.summary("percent").iloc[0, :2]
    assert_within(found, 100 * mean, sd * (1 / 4000 + 1 / 1000) ** 0.5)  # its draws, and the ESS
    with pytest.raises(NotImplementedError, match="'twice' cannot be summarised where site 'n'"):
        result.summary("twice")


CAUSES = {
    "'y' has an invalid scale": lambda: observe("y", dist.Normal(normal("a"), X), X),
    "'a' has an invalid concentration": lambda: pyro.sample("a", dist.Gamma(-1.0, 1.0)),
    "'S' has a support.*LKJ": lambda: pyro.sample(
        "S", dist.Wishart(torch.tensor(8.0), torch.eye(2))
    ),
    "spherical sample site 'u'": lambda: pyro.sample("u", dist.ProjectedNormal(torch.ones(2))),
}


@pytest.mark.parametrize("message", CAUSES)
def test_the_true_cause_is_named(message):
    with pytest.raises(ValueError, match=message):
        fit(CAUSES[message])


@pytest.mark.filterwarnings("ignore:invalid value")
def test_a_fit_that_runs_into_a_bound_says_so():
    with pytest.warns(ConvergenceWarning, match="'y' has .* outside the support.*bound is latent"):
        fit(
            lambda: observe("y", dist.Uniform(-5.0, normal("a").exp()), X),
            max_steps=60,
            correct=False,
        )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:invalid value")
def test_a_wall_of_the_models_own():
    def model():
        pyro.factor("wall", torch.where(normal("a") > 1.5, 0.0, -math.inf))

    with pytest.warns(ConvergenceWarning, match="site 'a'"):
        assert not fit(model, correct=False).converged
