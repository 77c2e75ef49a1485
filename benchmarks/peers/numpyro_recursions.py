"""NumPyro twins of the recursions, with ``scan``. Importing this switches jax to 64 bits."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array, lax
from jax.scipy.special import logsumexp
from numpyro import factor, sample
from numpyro.distributions import constraints

numpyro.enable_x64()


def _flat(name: str, support: constraints.Constraint, shape: tuple = ()) -> Array:
    return sample(name, dist.ImproperUniform(support, (), shape))


def _variances(first: Array | float, memory: Array, shocks: Array) -> Array:
    def step(variance: Array, shock: Array) -> tuple[Array, Array]:
        return shock + memory * variance, variance

    return lax.scan(step, jnp.asarray(first, float), shocks)[1]


def garch(y: Array) -> None:
    mean, floor = sample("mean", dist.Normal(0, 1)), sample("floor", dist.HalfNormal(1))
    reaction = sample("reaction", dist.Beta(1, 2))
    memory = sample("share", dist.Beta(1, 1)) * (1 - reaction)
    variances = _variances(1.0, memory, floor + reaction * (y - mean) ** 2)
    sample("y", dist.Normal(mean, jnp.sqrt(variances)), obs=y)


def garch11(data: dict) -> None:
    mu, alpha0 = _flat("mu", constraints.real), _flat("alpha0", constraints.positive)
    alpha1 = sample("alpha1", dist.Beta(1, 2))
    beta1 = sample("share", dist.Uniform(0, 1)) * (1 - alpha1)
    variances = _variances(data["sigma1"] ** 2, beta1, alpha0 + alpha1 * (data["y"] - mu) ** 2)
    sample("y", dist.Normal(mu, jnp.sqrt(variances)), obs=data["y"])


def smoothing(y: Array) -> None:
    alpha, beta = (sample(name, dist.Beta(2, 2)) for name in ("alpha", "beta"))
    start = tuple(sample(name, dist.Normal(0, 3)) for name in ("level", "trend"))

    def step(state: tuple, value: Array) -> tuple[tuple, Array]:
        forecast = state[0] + state[1]
        error = value - forecast
        return (forecast + alpha * error, state[1] + alpha * beta * error), forecast

    sample("y", dist.Normal(lax.scan(step, start, y)[1], sample("sd", dist.HalfNormal(1))), obs=y)


def hmm_example(data: dict) -> None:
    """The states are summed out by the forward algorithm."""
    moves = jnp.log(jnp.stack([sample(f"theta{k}", dist.Dirichlet(jnp.ones(2))) for k in (1, 2)]))
    mu = _flat("mu", constraints.positive_ordered_vector, (2,))
    factor("mu_prior", dist.Normal(jnp.array([3.0, 10.0]), 1).log_prob(mu).sum())
    scores = dist.Normal(mu, 1).log_prob(data["y"][:, None])

    def step(forward: Array, score: Array) -> tuple[Array, None]:
        return logsumexp(forward[:, None] + moves, 0) + score, None

    factor("y", logsumexp(lax.scan(step, scores[0] + jnp.log(0.5), scores[1:])[0]))


def lotka_volterra(data: dict) -> None:
    """Two Runge-Kutta steps between observations, on the logarithms."""
    theta = _flat("theta", constraints.positive, (4,))
    prior = dist.Normal(jnp.array([1, 0.05, 1, 0.05]), jnp.array([0.5, 0.05, 0.5, 0.05]))
    factor("theta_prior", prior.log_prob(theta).sum())
    start = sample("z_init", dist.LogNormal(np.log(10), 1).expand([2]))
    sigma = sample("sigma", dist.LogNormal(-1, 1).expand([2]))
    growth, effect = jnp.array([theta[0], -theta[2]]), jnp.array([-theta[1], theta[3]])

    def slope(z: Array) -> Array:
        return growth + effect * jnp.exp(z)[::-1]

    def step(z: Array, h: Array) -> tuple[Array, Array]:
        a = slope(z)
        b = slope(z + h / 2 * a)
        c = slope(z + h / 2 * b)
        z = z + h / 6 * (a + 2 * (b + c) + slope(z + h * c))
        return z, z

    logs = lax.scan(step, jnp.log(start), np.repeat(np.diff(data["ts"], prepend=0) / 2, 2))[1][1::2]
    sample("y_init", dist.LogNormal(jnp.log(start), sigma), obs=data["y_init"])
    sample("y", dist.LogNormal(logs, sigma), obs=data["y"])
