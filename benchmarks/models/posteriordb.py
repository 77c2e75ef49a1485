"""Nine posteriors of posteriordb, written in Pyro from their mathematics. They need float64.

Their data and references are read from the clone of github.com/stan-dev/posteriordb that
``$POSTERIORDB`` names, and the benchmarks leave them out without one.
"""

import math
from collections.abc import Callable

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints

from benchmarks.models import files


def flat(name, support=constraints.real, shape=()):
    return pyro.sample(name, dist.ImproperUniform(support, (), shape))


def restricted(name, prior, support):
    """A prior cut down to a smaller support."""
    value = flat(name, support, prior.batch_shape)
    pyro.factor(f"{name}_prior", prior.log_prob(value).sum())
    return value


def normals(name, scale, size):
    return pyro.sample(name, dist.Normal(0.0, scale).expand([size]).to_event(1))


def observe(distribution, y):
    with pyro.plate("rows", len(y)):
        pyro.sample("y", distribution, obs=y)


def regression(y, *columns, sigma_prior=None):
    """Flat priors on an intercept and the slopes, and by default on the noise."""
    x = torch.stack([torch.ones_like(y), *columns], -1)
    beta = flat("beta", shape=(x.shape[1],))
    sigma = (
        pyro.sample("sigma", sigma_prior) if sigma_prior else flat("sigma", constraints.positive)
    )
    observe(dist.Normal(x @ beta, sigma), y)


def mesquite(data):
    names = "diam1", "diam2", "canopy_height", "total_height", "density", "group"
    regression(data["weight"], *[data[name] for name in names])


def kilpisjarvi(data):
    alpha = pyro.sample("alpha", dist.Normal(data["pmualpha"], data["psalpha"]))
    beta = pyro.sample("beta", dist.Normal(data["pmubeta"], data["psbeta"]))
    sigma = flat("sigma", constraints.positive)
    observe(dist.Normal(alpha + beta * data["x"], sigma), data["y"])


def eight_schools_centred(data):
    mu = pyro.sample("mu", dist.Normal(0.0, 5.0))
    tau = pyro.sample("tau", dist.HalfCauchy(5.0))
    with pyro.plate("schools", len(data["y"])):
        theta = pyro.sample("theta", dist.Normal(mu, tau))
        pyro.sample("y", dist.Normal(theta, data["sigma"]), obs=data["y"])


def garch11(data):
    mu, alpha0 = flat("mu"), flat("alpha0", constraints.positive)
    # Together these are uniform on the triangle alpha1 + beta1 < 1.
    alpha1 = pyro.sample("alpha1", dist.Beta(1.0, 2.0))
    share = pyro.sample("share", dist.Uniform(0.0, 1.0))
    beta1 = pyro.deterministic("beta1", share * (1 - alpha1))
    variances = [data["sigma1"] ** 2]
    for shock in alpha0 + alpha1 * (data["y"][:-1] - mu) ** 2:
        variances.append(shock + beta1 * variances[-1])
    observe(dist.Normal(mu, torch.stack(variances).sqrt()), data["y"])


def squared_exponential(x):
    rho = pyro.sample("rho", dist.Gamma(25.0, 4.0))
    alpha = pyro.sample("alpha", dist.HalfNormal(2.0))
    return alpha**2 * torch.exp(-0.5 * ((x[:, None] - x) / rho) ** 2)


def gp_pois_regr(data):
    kernel, size = squared_exponential(data["x"]), len(data["x"])
    root = torch.linalg.cholesky(kernel + 1e-10 * torch.eye(size))
    f = pyro.deterministic("f", root @ normals("z", 1.0, size))
    observe(dist.Poisson(f.exp()), data["k"])


def basis_gp(suffix, basis, frequencies):
    """A squared-exponential process as a sum of basis functions, weighted by its spectrum."""
    sd = pyro.sample(f"sdgp{suffix}", dist.FoldedDistribution(dist.StudentT(3.0, 0.0, 36.0)))
    length = pyro.sample(f"lscale{suffix}", dist.InverseGamma(1.124909, 0.0177))
    z = normals(f"zgp{suffix}", 1.0, basis.shape[1])
    decay = torch.exp(-0.25 * (length * frequencies[:, 0]) ** 2)
    return basis @ (sd * (math.sqrt(2 * math.pi) * length).sqrt() * decay * z)


def accel_gp(data):
    mean = pyro.sample("Intercept", dist.StudentT(3.0, -13.0, 36.0))
    mean = mean + basis_gp("_1", data["Xgp_1"], data["slambda_1"])
    log_sd = pyro.sample("Intercept_sigma", dist.StudentT(3.0, 0.0, 10.0))
    log_sd = log_sd + basis_gp("_sigma_1", data["Xgp_sigma_1"], data["slambda_sigma_1"])
    observe(dist.Normal(mean, log_sd.exp()), data["Y"])


def low_dim_gauss_mix(data):
    mu = restricted("mu", dist.Normal(torch.zeros(2), 2.0), constraints.ordered_vector)
    sigma = pyro.sample("sigma", dist.HalfNormal(2.0).expand([2]).to_event(1))
    theta = pyro.sample("theta", dist.Beta(5.0, 5.0))
    weights = dist.Categorical(torch.stack([theta, 1 - theta]))
    observe(dist.MixtureSameFamily(weights, dist.Normal(mu, sigma)), data["y"])


def transitions(counts):
    return torch.stack([pyro.sample(f"theta{k + 1}", dist.Dirichlet(counts[k])) for k in (0, 1)])


def hmm_example(data):
    """The states are enumerated."""
    theta = transitions(torch.ones(2, 2))
    prior = dist.Normal(torch.tensor([3.0, 10.0]), 1.0)
    mu = restricted("mu", prior, constraints.positive_ordered_vector)
    chances = torch.full((2,), 0.5)
    for t in pyro.markov(range(len(data["y"]))):
        state = pyro.sample(f"z{t}", dist.Categorical(chances), infer={"enumerate": "parallel"})
        pyro.sample(f"y{t}", dist.Normal(mu[state], 1.0), obs=data["y"][t])
        chances = theta[state]


def runge_kutta(slope, state, times, substeps):
    """The states at ``times``, starting from time zero."""
    t, states = 0.0, []
    for end in times.tolist():
        h = (end - t) / substeps
        for _ in range(substeps):
            a = slope(t, state)
            b = slope(t + h / 2, state + h / 2 * a)
            c = slope(t + h / 2, state + h / 2 * b)
            d = slope(t + h, state + h * c)
            t, state = t + h, state + h / 6 * (a + 2 * (b + c) + d)
        states.append(state)
    return torch.stack(states)


def lotka_volterra(data):
    prior = dist.Normal(torch.tensor([1.0, 0.05, 1.0, 0.05]), torch.tensor([0.5, 0.05, 0.5, 0.05]))
    theta = restricted("theta", prior, constraints.positive)
    start = pyro.sample("z_init", dist.LogNormal(math.log(10), 1.0).expand([2]).to_event(1))
    sigma = pyro.sample("sigma", dist.LogNormal(-1.0, 1.0).expand([2]).to_event(1))
    growth, effect = torch.stack([theta[0], -theta[2]]), torch.stack([-theta[1], theta[3]])
    logs = runge_kutta(lambda t, z: growth + effect * z.exp().flip(0), start.log(), data["ts"], 2)
    pyro.sample("y_init", dist.LogNormal(start.log(), sigma).to_event(1), obs=data["y_init"])
    observe(dist.LogNormal(logs, sigma).to_event(1), data["y"])


#: Each model, and posteriordb's name for its posterior.
POSTERIORS = {
    "mesquite": "mesquite-mesquite",
    "kilpisjarvi": "kilpisjarvi_mod-kilpisjarvi",
    "eight_schools_centred": "eight_schools-eight_schools_centered",
    "garch11": "garch-garch11",
    "gp_pois_regr": "gp_pois_regr-gp_pois_regr",
    "accel_gp": "mcycle_gp-accel_gp",
    "low_dim_gauss_mix": "low_dim_gauss_mix-low_dim_gauss_mix",
    "hmm_example": "hmm_example-hmm_example",
    "lotka_volterra": "hudson_lynx_hare-lotka_volterra",
}


def names() -> list[str]:
    """Those that can be loaded."""
    return list(POSTERIORS) if files.clone() else []


def load(name: str) -> tuple[Callable[..., None], tuple, dict[str, dict[str, np.ndarray]]]:
    """The model, its arguments and its reference."""
    data, reference = files.posterior(POSTERIORS[name])
    return globals()[name], ({key: torch.tensor(x) for key, x in data.items()},), reference
