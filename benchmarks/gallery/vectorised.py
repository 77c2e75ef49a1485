"""NumPyro twins of the models with a loop over time, which JAX would unroll and compile slowly.

They have the latents and the log density of the Pyro models, and are not reparameterised.
The Pyro sites ``x_0``, ``x_1``, ... are stacked into one site, ``x``.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints


def local_level_panel(d):
    y = d["y"]
    mu = numpyro.sample("mu", dist.Normal(-2.0, 1.0))
    tau = numpyro.sample("tau", dist.HalfNormal(1.0))
    sigma = numpyro.sample("sigma", dist.HalfNormal(0.5))
    step = numpyro.sample("step", dist.LogNormal(mu, tau).expand([y.shape[1]]))
    level = numpyro.sample("level", dist.ImproperUniform(constraints.real, (), y.shape))
    numpyro.factor("first", dist.Normal(2.0, 2.0).log_prob(level[0]))
    numpyro.factor("walk", dist.Normal(level[:-1], step).log_prob(level[1:]))
    numpyro.sample("y", dist.Normal(level, sigma), obs=y)


def rescorla_wagner(d):
    subjects = d["choice"].shape[1]
    mu_rate = numpyro.sample("mu_rate", dist.Normal(0.0, 1.5))
    sd_rate = numpyro.sample("sd_rate", dist.HalfNormal(1.0))
    mu_sharpness = numpyro.sample("mu_sharpness", dist.Normal(1.0, 1.0))
    sd_sharpness = numpyro.sample("sd_sharpness", dist.HalfNormal(1.0))
    z_rate = numpyro.sample("z_rate", dist.Normal().expand([subjects]))
    z_sharpness = numpyro.sample("z_sharpness", dist.Normal().expand([subjects]))
    rate = jax.nn.sigmoid(mu_rate + sd_rate * z_rate)
    sharpness = jnp.exp(mu_sharpness + sd_sharpness * z_sharpness)

    def learn(value, trial):
        chosen, reward = trial
        return value + rate * chosen * (reward - value), value[1] - value[0]

    chosen = np.stack([1.0 - d["choice"], 1.0 * d["choice"]], 1)
    _, advantage = jax.lax.scan(learn, jnp.full((2, subjects), 0.5), (chosen, d["reward"]))
    numpyro.sample("choice", dist.Bernoulli(logits=sharpness * advantage), obs=d["choice"])


def surplus_production(d):
    r = numpyro.sample("r", dist.LogNormal(-1.2, 0.5))
    K = numpyro.sample("K", dist.LogNormal(6.0, 0.7))
    q = numpyro.sample("q", dist.LogNormal(-2.0, 2.0))
    sd_process = numpyro.sample("sd_process", dist.LogNormal(-2.3, 0.5))
    sd_index = numpyro.sample("sd_index", dist.HalfNormal(0.5))
    P = numpyro.sample("P", dist.ImproperUniform(constraints.positive, (), d["index"].shape))
    expected = jnp.append(1.0, jnp.maximum(P + r * P * (1 - P) - d["catch"] / K, 0.001)[:-1])
    numpyro.factor("process", dist.LogNormal(jnp.log(expected), sd_process).log_prob(P))
    numpyro.sample("index", dist.LogNormal(jnp.log(q * K * P), sd_index), obs=d["index"])


def volatility_leverage(d):
    y = d["y"]
    mu = numpyro.sample("mu", dist.Normal(0.0, 2.0))
    phi = 2 * numpyro.sample("persistence", dist.Beta(20.0, 1.5)) - 1
    sigma = numpyro.sample("sigma", dist.HalfNormal(0.5))
    rho = numpyro.sample("rho", dist.Uniform(-1.0, 1.0))
    nu = numpyro.sample("nu", dist.Gamma(2.0, 0.1))
    h = numpyro.sample("h", dist.ImproperUniform(constraints.real, (), y.shape))
    mean = mu + phi * (h - mu) + sigma * rho * y * jnp.exp(-h / 2)
    numpyro.factor("first", dist.Normal(mu, sigma / jnp.sqrt(1 - phi**2)).log_prob(h[0]))
    numpyro.factor("path", dist.Normal(mean[:-1], sigma * jnp.sqrt(1 - rho**2)).log_prob(h[1:]))
    numpyro.sample("y", dist.StudentT(nu, 0.0, jnp.exp(h / 2)), obs=y)
