"""The density that is fitted is the model's, against brute force in float64."""

import itertools

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import scipy.special
import scipy.stats
import torch
from pyro import poutine
from pyro.infer import TraceEnum_ELBO

from pyro_sparseguide import fit, load
from pyro_sparseguide.model.density.log_joint import LogJoint
from pyro_sparseguide.model.density.tracing import TracedModel
from pyro_sparseguide.model.prototype import Prototype, init_to_centre
from pyro_sparseguide.model.running import Call
from tests.models import train

ENUMERATE = {"enumerate": "parallel"}


def traced(model, *args):
    return TracedModel(LogJoint(Prototype(Call(model, args, {}), init_to_centre)))


class Recipe:
    """Groups of rows, with a discrete site at any of three levels, each weighted and masked."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.groups, self.rows = int(rng.integers(2, 4)), int(rng.integers(2, 4))
        shapes = [(), (self.groups,), (self.rows, self.groups)]
        self.default, self.data, self.prior = rng.choice([torch.float32, torch.float64], 3)
        self.discrete = rng.random(3) < 0.5
        self.weights = [
            [1.0, 2.5, rng.integers(1, 9, shape) / 4][rng.integers(3)] for shape in shapes
        ]
        self.masks = [rng.random(s) < (0.7 if s and rng.random() < 0.5 else 2) for s in shapes]
        self.family, self.conditioned = rng.integers(4), rng.random() < 0.5
        self.mask_in_fn, self.scale_given = rng.random(2) < 0.4
        counts = rng.integers(0, 4, shapes[2]) + 0.25 * (self.family < 2)
        self.y = np.where(self.masks[2], counts, -1.0)

    def likelihood(self, eta, scale):
        return [
            lambda: dist.Normal(eta, scale),
            lambda: dist.LogNormal(eta, scale),
            lambda: dist.Poisson(eta.exp()),
            lambda: dist.Binomial(2**20, (eta - 16).sigmoid()),
        ][self.family]()

    def level(self, k):
        weight = self.weights[k]
        weight = weight if isinstance(weight, float) else torch.tensor(weight, dtype=self.data)
        mask = True if k == 2 and self.mask_in_fn else torch.tensor(self.masks[k])
        return poutine.scale(scale=weight), poutine.mask(mask=mask)

    def model(self):
        def state(k):
            return (
                pyro.sample(f"z{k}", dist.Bernoulli(p), infer=ENUMERATE) if self.discrete[k] else 0
            )

        mu = pyro.sample("mu", dist.Normal(torch.zeros((), dtype=self.prior), 2.0))
        p = pyro.sample("p", dist.Beta(2.0, 3.0))
        scale = pyro.sample("scale", dist.Exponential(1.0))
        y = torch.tensor(self.y, dtype=self.data)
        with pyro.plate("groups", self.groups):
            b = pyro.sample("b", dist.Normal(mu, 1.0))
        with self.level(0)[0]:
            top = state(0)
            weight, mask = self.level(1)
            with pyro.plate("groups again", self.groups), weight, mask:
                middle = state(1)
                weight, mask = self.level(2)
                with pyro.plate("rows", self.rows), weight, mask:
                    fn = self.likelihood(b + top / 2 - middle + state(2) / 4, scale)
                    fn = fn.mask(torch.tensor(self.masks[2])) if self.mask_in_fn else fn
                    pyro.sample("y", fn, obs=None if self.conditioned else y)

    def bound(self):
        data = {"y": torch.tensor(self.y, dtype=self.data)} if self.conditioned else {}
        data |= {"scale": torch.tensor(0.75)} if self.scale_given else {}
        return poutine.condition(self.model, data)

    def brute_force(self, point):
        """A weight repeats what it encloses. Only NumPy and SciPy are used."""
        mu, p, b = point[0], scipy.special.expit(point[1]), point[-self.groups :]
        scale, stats = 0.75 if self.scale_given else np.exp(point[2]), scipy.stats
        total = stats.norm.logpdf(mu, 0, 2) + stats.beta.logpdf(p, 2, 3) + np.log(p * (1 - p))
        total += -scale + (0 if self.scale_given else point[2]) + stats.norm.logpdf(b, mu).sum()
        inner, middle = (np.broadcast_to(w, self.y.shape) for w in self.weights[:0:-1])

        def summed(k, given):
            if not self.discrete[k]:
                return given(0)
            return np.logaddexp(np.log1p(-p) + given(0), np.log(p) + given(1))

        def row(i, j, eta):
            if not (self.masks[1][j] and self.masks[2][i, j]):
                return 0.0
            return [
                lambda y: stats.norm.logpdf(y, eta, scale),
                lambda y: stats.lognorm.logpdf(y, scale, scale=np.exp(eta)),
                lambda y: stats.poisson.logpmf(y, np.exp(eta)),
                lambda y: stats.binom.logpmf(y, 2**20, scipy.special.expit(eta - 16)),
            ][self.family](self.y[i, j])

        def group(j, eta):
            rows = range(self.rows)
            return sum(inner[i, j] * summed(2, lambda z, i=i: row(i, j, eta + z / 4)) for i in rows)

        def whole(top):
            return sum(
                middle[0, j] * summed(1, lambda z, j=j: group(j, b[j] + top / 2 - z))
                for j in range(self.groups)
            )

        return total + float(self.weights[0]) * summed(0, whole)


@pytest.mark.parametrize("seed", range(40))
def test_random_plates_weights_masks_and_dtypes(seed):
    recipe = Recipe(seed)
    torch.set_default_dtype(recipe.default)
    model = traced(recipe.bound())
    density = model.density
    point, move = np.random.default_rng(seed).normal(0, 0.7, (2, density.dim))
    value, gradient = density.value_and_gradient(point[None])
    assert not model.obstacle
    assert value[0] == pytest.approx(recipe.brute_force(point), abs=2e-6)
    assert model.joint.evaluate(point, False)[0] == pytest.approx(value[0], abs=1e-6)
    rise = recipe.brute_force(point + 1e-3 * move) - recipe.brute_force(point - 1e-3 * move)
    assert gradient[0] @ move == pytest.approx(rise / 2e-3, rel=1e-3, abs=1e-3)


def chain(y, weights):
    stay = pyro.sample("stay", dist.Beta(2.0, 2.0))
    state = torch.tensor(1.0)
    for t in pyro.markov(range(len(y))):
        with poutine.scale(scale=weights[t]):
            chance = state * stay + (1 - state) * (1 - stay)
            state = pyro.sample(f"z{t}", dist.Bernoulli(chance), infer=ENUMERATE)
            pyro.sample(f"y{t}", dist.Normal(state, 1.0), obs=y[t])


def test_a_weighted_chain_is_what_pyros_elbo_gives():
    y, stay = torch.randn(5), torch.tensor(0.3)
    loss = TraceEnum_ELBO(max_plate_nesting=0).loss(
        poutine.condition(chain, {"stay": stay}), lambda *_: None, y, [3.0] * 5
    )
    value = traced(chain, y, [3.0] * 5).density.value(stay.logit().numpy().reshape(1, 1))
    assert value[0] == pytest.approx(-loss + np.log(0.3 * 0.7))


def test_a_weight_on_the_data_alone_stays_inside_the_sum():
    def model():
        p = pyro.sample("p", dist.Beta(1.0, 1.0))
        z = pyro.sample("z", dist.Bernoulli(p), infer=ENUMERATE)
        with poutine.scale(scale=3.0):
            pyro.sample("y", dist.Normal(z, 1.0), obs=torch.tensor(0.8))

    likelihood = (scipy.stats.norm.pdf(0.8, [0, 1]) ** 3).mean()
    assert traced(model).density.value(np.zeros((1, 1)))[0] == pytest.approx(np.log(likelihood / 4))


RARE = {
    "probs": lambda p, n, k: pyro.sample("y", dist.Binomial(n, p), obs=k),
    "times data": lambda p, n, k: pyro.sample("y", dist.Binomial(n, p * torch.ones(1)), obs=k),
    "factor": lambda p, n, k: pyro.factor("y", dist.Binomial(n, p).log_prob(k)),
    "integers": lambda p, n, k: pyro.sample("y", dist.Binomial(n.long(), p), obs=k.long()),
}


@pytest.mark.parametrize("form", RARE)
def test_float32_neither_clamps_nor_rounds(form, float32):
    n, k = torch.tensor(1e8), torch.tensor(3.0)
    result = fit(lambda: RARE[form](pyro.sample("p", dist.Beta(1.0, 1.0)), n, k))
    law = scipy.stats.beta(4, 1e8 - 2)
    assert abs(result.summary().loc["p", "50%"] - law.median()) < 0.2 * law.std()
    assert result.elbo == pytest.approx(-np.log(1e8 + 1), abs=0.15)


def test_large_counts_keep_their_constant(float32):
    def model(y):
        pyro.sample("y", dist.Poisson(pyro.sample("rate", dist.Exponential(2.0**-24))), obs=y)

    evidence = scipy.stats.geom.logpmf(2**24 + 1, 1 / (1 + 2**24))
    for y in (torch.tensor(2**24), torch.tensor(2.0**24)):
        assert fit(model, (y,)).elbo == pytest.approx(evidence, abs=0.02)


def test_comparisons_of_float32_data_keep_their_meaning(float32):
    y = torch.tensor([0.7, 0.7, 0.2])

    def model():
        pyro.sample(
            "y",
            dist.Normal(pyro.sample("a", dist.Normal(0.0, 1.0)), 1.0),
            obs=(y >= 0.7).sum() * 1.0,
        )

    assert fit(model).summary().loc["a", "mean"] == pytest.approx(1)


@pytest.mark.parametrize(
    "default, data", list(itertools.permutations([torch.float32, torch.float64]))
)
def test_each_site_keeps_its_own_dtype(default, data, tmp_path):
    torch.set_default_dtype(default)
    x, y = torch.randn(30, 2), torch.randn(30, dtype=data) + 2

    def model():
        a = pyro.sample("a", dist.Normal(y.mean(), 1.0))
        w = pyro.sample("w", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        pyro.sample("y", dist.Normal(a + x @ w, 1.0).to_event(1), obs=y)

    design = np.c_[np.ones(30), x.numpy()]
    pull = design.T @ y.numpy() + [y.mean().item(), 0, 0]
    result = fit(model)
    exact = np.linalg.solve(design.T @ design + np.eye(3), pull)
    np.testing.assert_allclose(result.summary()["mean"], exact, atol=1e-5)
    result.save(tmp_path / "a.fit")
    for draws in (result.guide(), result.sample(2), load(tmp_path / "a.fit", model).sample(2)):
        assert (draws["a"].dtype, draws["w"].dtype) == (data, default)
    assert np.isfinite(train(model, result.guide, (), 2)).all()
    assert result.predict(num_samples=3)["y"].shape == (3, 30)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
@pytest.mark.parametrize("way", ["script", "clone", "cast"])
def test_code_that_insists_on_float32(way, float32):
    x, y = torch.randn(2000, 2), torch.randn(2000) + 1000
    product = torch.jit.CompilationUnit("def f(x, w):\n    return x @ w\n").f

    def model():
        w = pyro.sample("w", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        if way == "clone":
            mean = y.clone()
            mean[:] = 1000 + x @ w
        else:
            mean = 1000 + (product(x, w) if way == "script" else x @ w.float())
        pyro.sample("y", dist.Normal(mean, 1.0).to_event(1), obs=y)

    result = fit(model)
    exact = torch.linalg.solve(x.T @ x + torch.eye(2), x.T @ (y - 1000))
    np.testing.assert_allclose(result.summary()["mean"], exact, atol=1e-4)
    assert "untraced" not in repr(result)
