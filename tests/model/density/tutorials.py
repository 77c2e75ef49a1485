"""Twenty models in the styles of Pyro's tutorials. Each function simulates data and returns one."""

import pyro
import pyro.contrib.gp as gp
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.contrib.autoname import scope
from pyro.infer import config_enumerate
from pyro.infer.reparam import LocScaleReparam, ProjectedNormalReparam, TransformReparam
from pyro.nn import PyroModule, PyroSample
from pyro.ops.indexing import Vindex

MODELS = {}


def tutorial(make):
    MODELS[make.__name__] = make
    return make


def normal(name, *shape, scale=1.0):
    return pyro.sample(name, dist.Normal(0.0, scale).expand(shape).to_event())


def positive(name, *shape):
    return pyro.sample(name, dist.LogNormal(0.0, 0.7).expand(shape).to_event())


@tutorial
def module_regression():
    x = torch.randn(40, 2)
    y = 1 + x[:, 0] + 0.5 * torch.randn(40)

    class Regression(PyroModule):
        def __init__(self):
            super().__init__()
            self.linear = PyroModule[torch.nn.Linear](2, 1)
            self.linear.weight = PyroSample(dist.Normal(0.0, 1.0).expand([1, 2]).to_event(2))
            self.linear.bias = PyroSample(dist.Normal(0.0, 10.0).expand([1]).to_event(1))
            self.sigma = PyroSample(dist.Uniform(0.0, 10.0))

        def forward(self):
            fn = dist.Normal(self.linear(x).squeeze(-1), self.sigma)
            with pyro.plate("data", 40):
                pyro.sample("y", fn, obs=y)

    return Regression()


@tutorial
def gaussian_process():
    x = torch.linspace(0, 5, 20)
    process = gp.models.GPRegression(x, x.sin() + 0.3 * torch.randn(20), gp.kernels.Matern32(1))
    process.kernel.lengthscale = PyroSample(dist.LogNormal(0.0, 0.5))
    process.kernel.variance = PyroSample(dist.LogNormal(0.0, 0.5))
    process.noise = PyroSample(dist.LogNormal(-2.0, 1.0))
    return process.model


@tutorial
def gaussian_mixture():
    y = torch.randn(50) + 5 * (torch.arange(50) < 20)

    @config_enumerate
    def model():
        weights, scale = pyro.sample("weights", dist.Dirichlet(torch.ones(2))), positive("scale")
        with pyro.plate("components", 2):
            locs = pyro.sample("locs", dist.Normal(torch.tensor([0.0, 5.0]), 1.0))
        with pyro.plate("data", 50):
            z = pyro.sample("z", dist.Categorical(weights))
            pyro.sample("y", dist.Normal(locs[z], scale), obs=y)

    return model


@tutorial
def ragged_hmm():
    lengths = torch.randint(2, 5, (25,))
    y = 3 * (torch.rand(25, 1) < 0.5) + torch.randn(25, 4)

    def model():
        move = pyro.sample("move", dist.Dirichlet(1 + torch.eye(2)).to_event(1))
        locs = pyro.sample("locs", dist.Normal(torch.tensor([0.0, 3.0]), 0.5).to_event(1))
        with pyro.plate("sequences", 25):
            z = 0
            for t in pyro.markov(range(4)):
                with poutine.mask(mask=t < lengths):
                    infer = {"enumerate": "parallel"}
                    z = pyro.sample(f"z_{t}", dist.Categorical(move[z]), infer=infer)
                    pyro.sample(f"y_{t}", dist.Normal(locs[z], 1.0), obs=y[:, t])

    return model


@tutorial
def annotators():
    truth = torch.rand(40, 1) < 0.4
    labels = (truth ^ (torch.rand(40, 3) < 0.15)).long()

    @config_enumerate
    def model():
        prevalence = pyro.sample("prevalence", dist.Dirichlet(3 * torch.ones(2)))
        skill = dist.Dirichlet(2 + 8 * torch.eye(2)).expand([3, 2]).to_event(2)
        confusion = pyro.sample("confusion", skill)
        with pyro.plate("items", 40, dim=-2):
            z = pyro.sample("z", dist.Categorical(prevalence))
            with pyro.plate("raters", 3, dim=-1) as rater:
                pyro.sample("y", dist.Categorical(Vindex(confusion)[rater, z, :]), obs=labels)

    return model


@tutorial
def baseball():
    hits = dist.Binomial(45, dist.Beta(5.0, 12.0).sample([12])).sample()

    def model():
        mean = pyro.sample("mean", dist.Uniform(0.0, 1.0))
        kappa = pyro.sample("kappa", dist.Pareto(1.0, 1.5))
        with pyro.plate("players", 12):
            skill = pyro.sample("skill", dist.Beta(mean * kappa, (1 - mean) * kappa))
            pyro.sample("y", dist.Binomial(45, skill), obs=hits)

    return model


@tutorial
def correlations():
    y = torch.randn(40, 3) + torch.randn(40, 1)

    def model():
        root = positive("sd", 3).diag_embed() @ pyro.sample("corr", dist.LKJCholesky(3, 1.0))
        with pyro.plate("data", 40):
            pyro.sample("y", dist.MultivariateNormal(torch.zeros(3), scale_tril=root), obs=y)

    return model


@tutorial
def ordinal():
    x = torch.randn(80)
    y = dist.OrderedLogistic(x, torch.tensor([-1.0, 0.0, 1.5])).sample()

    def model():
        base = dist.Normal(torch.zeros(3), 1.0).to_event(1)
        ordered = dist.TransformedDistribution(base, [dist.transforms.OrderedTransform()])
        fn = dist.OrderedLogistic(normal("slope") * x, pyro.sample("cuts", ordered))
        with pyro.plate("data", 80):
            pyro.sample("y", fn, obs=y)

    return model


@tutorial
def capture_recapture():
    alive = torch.bernoulli(torch.full((60, 3), 0.8)).cumprod(1)
    seen = alive * torch.bernoulli(torch.full((60, 3), 0.6))

    def model():
        survival, capture = (pyro.sample(n, dist.Uniform(0.0, 1.0)) for n in ("phi", "rho"))
        with pyro.plate("animals", 60):
            z = torch.ones(60)
            for t in pyro.markov(range(3)):
                infer = {"enumerate": "parallel"}
                z = pyro.sample(f"z_{t}", dist.Bernoulli(survival * z), infer=infer)
                pyro.sample(f"y_{t}", dist.Bernoulli(capture * z), obs=seen[:, t])

    return model


@tutorial
def zero_inflated():
    x = torch.randn(100)
    y = dist.NegativeBinomial(4.0, logits=x / 2).sample() * (torch.rand(100) < 0.7)

    def model():
        w, gate = normal("w", 2), pyro.sample("gate", dist.Beta(2.0, 2.0))
        fn = dist.ZeroInflatedNegativeBinomial(positive("size"), logits=w[0] + w[1] * x, gate=gate)
        pyro.sample("y", fn.to_event(1), obs=y)

    return model


@tutorial
def kalman():
    y = (0.5 * torch.randn(16, 1)).cumsum(0) + torch.randn(16, 1)

    def model():
        start, step, noise = (
            dist.Normal(torch.zeros(1), scale).to_event(1)
            for scale in (3.0, positive("step"), positive("noise"))
        )
        pyro.sample("y", dist.GaussianHMM(start, torch.eye(1), step, torch.eye(1), noise), obs=y)

    return model


@tutorial
def decentred_schools():
    y, sd = 4 + 10 * torch.randn(8), torch.linspace(8, 16, 8)

    def model():
        mean, tau = normal("mean", scale=5.0), pyro.sample("tau", dist.HalfCauchy(5.0))
        with pyro.plate("schools", 8):
            pyro.sample("y", dist.Normal(pyro.sample("effect", dist.Normal(mean, tau)), sd), obs=y)

    return poutine.reparam(model, {"effect": LocScaleReparam(0.0)})


@tutorial
def item_response():
    y = torch.bernoulli((torch.randn(15, 1) - torch.randn(6)).sigmoid())

    def model():
        people, items = pyro.plate("people", 15, dim=-2), pyro.plate("items", 6, dim=-1)
        with people:
            ability = normal_in_plate("ability")
        with items:
            hardness, slope = (
                normal_in_plate("hardness"),
                pyro.sample("slope", dist.Gamma(9.0, 9.0)),
            )
        with people, items:
            pyro.sample("y", dist.Bernoulli(logits=slope * (ability - hardness)), obs=y)

    def normal_in_plate(name):
        return pyro.sample(name, dist.Normal(0.0, 1.0))

    return model


@tutorial
def survival():
    x = torch.randn(60)
    time = dist.Weibull((x / 2).exp(), 1.5).sample().clamp(max=1.3)

    def model():
        w, censored = normal("w", 2), time == 1.3
        law = dist.Weibull((w[0] + w[1] * x).exp(), positive("shape"))
        with pyro.plate("data", 60):
            with poutine.mask(mask=~censored):
                pyro.sample("y", law, obs=time)
            with poutine.mask(mask=censored):
                pyro.sample("alive", dist.Bernoulli(1 - law.cdf(time)), obs=torch.ones(60))

    return model


@tutorial
def directions():
    y = dist.VonMises(0.5, 4.0).sample([30])

    def model():
        axis = pyro.sample("axis", dist.ProjectedNormal(torch.tensor([4.0, 0.0])))
        fn = dist.VonMises(torch.atan2(axis[1], axis[0]), positive("concentration"))
        with pyro.plate("data", 30):
            pyro.sample("y", fn, obs=y)

    return poutine.reparam(model, {"axis": ProjectedNormalReparam()})


@tutorial
def epidemic():
    cases = torch.tensor([4.0, 9, 15, 30, 41, 60, 66, 58])

    def model():
        r0, report = 2 * positive("r0"), pyro.sample("report", dist.Beta(5.0, 5.0))
        susceptible, infected, new = torch.tensor(990.0), torch.tensor(10.0), []
        for _ in cases:
            new.append(susceptible * -torch.expm1(-r0 * 0.4 * infected / 1000))
            susceptible, infected = susceptible - new[-1], 0.6 * infected + new[-1]
        pyro.sample("y", dist.Poisson(report * torch.stack(new)).to_event(1), obs=cases)

    return model


@tutorial
def factor_analysis():
    y = torch.randn(50, 1) * torch.tensor([1.0, 0.8, 1.5, 1.2]) + 0.7 * torch.randn(50, 4)

    def model():
        loadings, noise = positive("loadings", 4, 1), positive("noise").expand(4)
        with pyro.plate("data", 50):
            pyro.sample("y", dist.LowRankMultivariateNormal(torch.zeros(4), loadings, noise), obs=y)

    return model


@tutorial
def scopes_and_interventions():
    y = torch.randn(2, 10) + 1

    def arm(y):
        base = dist.Normal(normal("dose"), 1.0)
        law = dist.TransformedDistribution(base, [dist.transforms.ExpTransform()])
        effect = pyro.sample("effect", law)
        with pyro.plate("patients", 10):
            pyro.sample("y", dist.StudentT(4.0, effect, 1.0), obs=y)

    def model():
        for k in pyro.plate("arms", 2):
            with scope(prefix=f"arm{k}"):
                arm(y[k])

    reparametrised = poutine.reparam(model, {"arm0/effect": TransformReparam()})
    return poutine.do(reparametrised, {"arm1/dose": torch.tensor(0.5)})


@tutorial
def topic_counts():
    counts = dist.DirichletMultinomial(torch.tensor([1.0, 3, 6]), 20).sample([20])

    def model():
        shares = pyro.sample("shares", dist.Dirichlet(torch.ones(3)))
        fn = dist.DirichletMultinomial(5 * positive("strength") * shares, counts.sum(-1))
        with pyro.plate("documents", 20):
            pyro.sample("y", fn, obs=pyro.subsample(counts, event_dim=1))

    return model


@tutorial
def quantile_regression():
    x = torch.randn(80)
    y = x + dist.AsymmetricLaplace(0.0, 0.5, 2.0).sample([80])

    def model():
        w = pyro.sample("w", dist.SoftLaplace(torch.zeros(2), 2.0).to_event(1))
        scale = pyro.sample("scale", dist.AffineBeta(2.0, 2.0, 0.0, 2.0))
        with pyro.plate("data", 80):
            pyro.sample("y", dist.AsymmetricLaplace(w[0] + w[1] * x, scale, 2.0), obs=y)

    return model
