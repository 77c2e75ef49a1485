"""NumPyro twins of the benchmark models: the same sites, arguments and log joint, in float64.

Importing this module imports jax and switches it to 64 bits, so import it only where it is used.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import torch
from jax import Array
from numpyro import factor, sample

from benchmarks import models

numpyro.enable_x64()


def _series(name: str, length: int, phi: Array | float, first: dist.Normal, scale: Array) -> Array:
    """A centred AR(1) series, scored in one vectorised expression."""
    x = sample(name, dist.ImproperUniform(dist.constraints.real, (), (length,)))
    rest = dist.Normal(phi * x[:-1], scale).log_prob(x[1:]).sum()
    factor(f"{name}_prior", first.log_prob(x[0]) + rest)
    return x


def glmm(x: Array, z: Array, group: Array, num_groups: int, family: str, y: Array) -> None:
    beta = sample("beta", dist.Normal(0, 10).expand([x.shape[1]]))
    if z.shape[1] == 1:
        zeta = sample("zeta", dist.Normal(0, 10).expand([1]))
        eta = x @ beta + sample("b", dist.Normal(0, jnp.exp(zeta)).expand([num_groups]))[group]
    else:
        zeta = sample("zeta", dist.Normal(0, 10).expand([3]))
        w = jnp.array([[jnp.exp(zeta[0]), 0], [zeta[1], jnp.exp(zeta[2])]])
        b = sample("b", dist.MultivariateNormal(jnp.zeros(2), scale_tril=w).expand([num_groups]))
        eta = x @ beta + (z * b[group]).sum(-1)
    likelihood = dist.Poisson(jnp.exp(eta)) if family == "poisson" else dist.BernoulliLogits(eta)
    sample("y", likelihood, obs=y)


def volatility(y: Array) -> None:
    alpha = sample("alpha", dist.Normal(0, 10))
    level = sample("lambda", dist.Normal(0, 10))
    phi = jax.nn.sigmoid(sample("psi", dist.Normal(0, 10)))
    b = _series("b", len(y), phi, dist.Normal(0, (1 - phi**2) ** -0.5), jnp.ones(()))
    sample("y", dist.Normal(0, jnp.exp((level + jnp.exp(alpha) * b) / 2)), obs=y)


def nyc(node1: Array, node2: Array, offset: Array, y: Array) -> None:
    zeta = sample("zeta", dist.Normal(0, 1))
    u = sample("u", dist.ImproperUniform(dist.constraints.real, (), (len(y),)))
    roughness = jnp.square(u[node1] - u[node2]).sum()
    factor("icar", -jnp.exp(-2 * zeta) / 2 * roughness - (len(y) - 1) * zeta)
    sample("y", dist.Poisson(jnp.exp(offset + u)), obs=y)


def ticks(x: Array, brood: Array, num_broods: int, y: Array) -> None:
    beta = sample("beta", dist.Normal(0, 5).expand([x.shape[1]]))
    sd = sample("sd", dist.HalfNormal(2))
    shape = sample("shape", dist.Gamma(2, 0.2))
    b = sample("b", dist.Normal(0, sd).expand([num_broods]))
    factor("y", _negative_binomial(shape, x @ beta + b[brood] - jnp.log(shape), y))


def _negative_binomial(shape: Array, logits: Array, y: np.ndarray) -> Array:
    """The log mass, with the costly gamma functions taken once for each distinct count."""
    counts, index = np.unique(y, return_inverse=True)
    log_gamma = jax.scipy.special.gammaln
    normaliser = log_gamma(counts + shape) - log_gamma(shape) - log_gamma(counts + 1)
    return normaliser[index] + y * logits - (y + shape) * jax.nn.softplus(logits)


def arthritis(x: Array, patient: Array, num_patients: int, y: Array) -> None:
    beta = sample("beta", dist.Normal(0, 2.5).expand([x.shape[1]]))
    steps = dist.Normal(jnp.array([-3.0, 0, 0, 0]), 2).to_event(1)
    ordered = dist.TransformedDistribution(steps, dist.transforms.OrderedTransform())
    cutpoints = sample("cutpoints", ordered)
    sd = sample("sd", dist.HalfNormal(2))
    b = sample("b", dist.Normal(0, sd).expand([num_patients]))
    sample("y", dist.OrderedLogistic(x @ beta + b[patient], cutpoints), obs=y)


def chicks(days: Array, chick: Array, num_chicks: int, y: Array) -> None:
    start = sample("start", dist.Normal(50, 50))
    mean = sample("mean", dist.Normal(0, 20))
    sd = sample("sd", dist.HalfCauchy(5))
    sigma = sample("sigma", dist.HalfNormal(50))
    nu = sample("nu", dist.Gamma(2, 0.1))
    growth = sample("growth", dist.StudentT(4, mean, sd).expand([num_chicks]))
    # Standardised, because StudentT would broadcast nu and repeat its gamma functions by row.
    residual = (y - start - growth[chick] * days) / sigma
    factor("y", dist.StudentT(nu).log_prob(residual) - jnp.log(sigma))


def fruits(x: Array, genotype: Array, num_genotypes: int, y: Array) -> None:
    beta = sample("beta", dist.Normal(0, 5).expand([x.shape[1]]))
    sd = sample("sd", dist.Exponential(1))
    shape = sample("shape", dist.Gamma(2, 0.5))
    gate = sample("gate", dist.Beta(2, 5))
    b = sample("b", dist.Normal(0, sd).expand([num_genotypes]))
    count = jnp.log1p(-gate) + _negative_binomial(shape, x @ beta + b[genotype] - jnp.log(shape), y)
    factor("y", count[y > 0].sum() + jnp.logaddexp(jnp.log(gate), count[y == 0]).sum())


def kidney(x: Array, patient: Array, num_patients: int, days: Array, event: Array) -> None:
    beta = sample("beta", dist.Normal(0, 10).expand([x.shape[1]]))
    shape = sample("shape", dist.LogNormal(0, 0.5))
    precision = sample("precision", dist.Gamma(2, 0.5))
    frailty = sample("frailty", dist.Gamma(precision, precision).expand([num_patients]))
    log_cumulative = jnp.log(frailty)[patient] + x @ beta + shape * np.log(days)
    factor("y", event * (log_cumulative + jnp.log(shape) - np.log(days)) - jnp.exp(log_cumulative))


def aggression(y: Array) -> None:
    people, items = y.shape
    difficulty = sample("difficulty", dist.Normal(0, 2).expand([items]))
    discrimination = sample("discrimination", dist.LogNormal(0, 0.5).expand([items]))
    trait = sample("trait", dist.Normal(0, 1).expand([people, 1]))
    sample("y", dist.BernoulliLogits(discrimination * (trait - difficulty)), obs=y)


def seatbelts(rear: Array, law: Array, y: Array) -> None:
    effect = sample("effect", dist.Normal(0, 500))
    drift = sample("drift", dist.HalfNormal(1))
    sigma = sample("sigma", dist.Gamma(10, 0.1))
    slope = _series("slope", len(y), 1.0, dist.Normal(6, drift), drift)
    sample("y", dist.Normal(effect * law + slope * rear, sigma), obs=y)


def radon(x: Array, county: Array, num_counties: int, y: Array) -> None:
    beta = sample("beta", dist.Normal(0, 10).expand([x.shape[1]]))
    sd = sample("sd", dist.HalfNormal(1))
    sigma = sample("sigma", dist.HalfNormal(1))
    z = sample("z", dist.Normal(0, 1).expand([num_counties]))
    sample("y", dist.Normal(x @ beta + sd * z[county], sigma), obs=y)


def sleepstudy(x: Array, subject: Array, num_subjects: int, y: Array) -> None:
    beta = sample("beta", dist.Normal(jnp.array([250.0, 0]), 100))
    sd = sample("sd", dist.Gamma(2, jnp.array([0.05, 0.2])))
    corr = sample("corr", dist.LKJCholesky(2, 2.0))
    sigma = sample("sigma", dist.HalfNormal(50))
    effects = dist.MultivariateNormal(beta, scale_tril=sd[:, None] * corr)
    b = sample("b", effects.expand([num_subjects]))
    sample("y", dist.Normal((x * b[subject]).sum(-1), sigma), obs=y)


def nile(y: Array) -> None:
    drift = sample("drift", dist.LogNormal(4, 0.5))
    sigma = sample("sigma", dist.HalfNormal(200))
    level = _series("level", len(y), 1.0, dist.Normal(1100, drift), drift)
    sample("y", dist.Normal(level, sigma), obs=y)


_NAMESAKES = (
    nyc, ticks, arthritis, chicks, fruits, kidney, aggression, seatbelts, radon, sleepstudy, nile
)  # fmt: skip
TWINS: dict[str, Callable[..., None]] = {
    **dict.fromkeys(models.GLMMS, glmm),
    **dict.fromkeys(models.VOLATILITY, volatility),
    **{twin.__name__: twin for twin in _NAMESAKES},
    "simulated_trial": glmm,
    "simulated_map": nyc,
}


def load(name: str) -> tuple[Callable[..., None], tuple]:
    """The twin of a benchmark model, and that model's arguments as NumPy arrays."""
    if name not in TWINS:
        raise ValueError(f"No NumPyro twin of {name!r}. Choose from {', '.join(TWINS)}.")
    return TWINS[name], tuple(_to_numpy(arg) for arg in models.load(name)[1])


def _to_numpy(arg: object) -> object:
    if not isinstance(arg, torch.Tensor):
        return arg
    return (arg.double() if arg.is_floating_point() else arg).numpy()
