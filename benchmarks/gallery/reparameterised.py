"""NumPyro forms of the models on which NUTS does badly, used only to make their references.

Each has the posterior of the model of its name. Sites that start with an underscore are auxiliary.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import gammaln


def bym2(d):
    n = len(d["y"])
    intercept = numpyro.sample("intercept", dist.Normal(0.0, 2.0))
    slope = numpyro.sample("slope", dist.Normal(0.0, 1.0))
    sigma = numpyro.sample("sigma", dist.HalfNormal(1.0))
    rho = numpyro.sample("rho", dist.Beta(0.5, 0.5))
    differences = np.eye(n)[d["left"]] - np.eye(n)[d["right"]]
    values, vectors = np.linalg.eigh(differences.T @ differences + 1 / (0.001 * n) ** 2)
    phi = numpyro.deterministic(
        "phi", (vectors / values**0.5) @ numpyro.sample("_white", dist.Normal().expand([n]))
    )
    theta = numpyro.sample("theta", dist.Normal().expand([n]))
    effect = sigma * (jnp.sqrt(1 - rho) * theta + jnp.sqrt(rho / d["scaling"]) * phi)
    numpyro.sample(
        "y",
        dist.Poisson(jnp.exp(d["log_expected"] + intercept + slope * d["x"] + effect)),
        obs=d["y"],
    )


def changepoint_forecast(d):
    """NUTS moves the coefficients through a fixed linear map that roughly whitens them."""
    design = np.c_[
        d["t"], np.ones(len(d["t"])), np.maximum(d["t"][:, None] - d["knots"], 0), d["X"]
    ]
    covariance = np.linalg.inv(
        design.T @ design / 0.03**2 + np.diag(np.r_[5.0, 5.0, [0.07] * 25, [10.0] * 26] ** -2)
    )
    white = numpyro.sample("_white", dist.Normal().expand([53]).mask(False))
    w = covariance @ design.T @ d["y"] / 0.03**2 + np.linalg.cholesky(covariance) @ white
    k, m, delta, beta = (
        numpyro.deterministic(*site)
        for site in dict(k=w[0], m=w[1], delta=w[2:27], beta=w[27:]).items()
    )
    numpyro.factor(
        "prior",
        dist.Normal(0.0, 5.0).log_prob(w[:2]).sum()
        + dist.Laplace(0.0, 0.05).log_prob(delta).sum()
        + dist.Normal(0.0, 10.0).log_prob(beta).sum(),
    )
    sigma = numpyro.sample("sigma", dist.HalfNormal(0.5))
    numpyro.deterministic("trend", design[:, :27] @ w[:27])
    numpyro.sample("y", dist.Normal(design @ w, sigma), obs=d["y"])


def conjoint(d):
    people, tasks, options, k = d["X"].shape
    mu = numpyro.sample("mu", dist.Normal(0.0, 2.5).expand([k]).to_event(1))
    tau = numpyro.sample("tau", dist.HalfNormal(2.0).expand([k]).to_event(1))
    L = numpyro.sample("L", dist.LKJCholesky(k, 2.0))
    z = numpyro.sample("_z", dist.Normal().expand([people, k]).to_event(2))
    worth = numpyro.deterministic("worth", mu + z @ (tau[:, None] * L).T)
    numpyro.sample(
        "choice",
        dist.Categorical(logits=jnp.einsum("ptok,pk->pto", d["X"], worth)),
        obs=d["choice"],
    )


def earnings_panel(d):
    """A Kalman filter gives the likelihood, and a backward pass draws the levels."""
    men, years = d["y"].shape
    mu_step = numpyro.sample("mu_step", dist.Normal(-2.0, 1.0))
    tau_step = numpyro.sample("tau_step", dist.HalfNormal(1.0))
    mu_noise = numpyro.sample("mu_noise", dist.Normal(-2.0, 1.0))
    tau_noise = numpyro.sample("tau_noise", dist.HalfNormal(1.0))
    step = numpyro.deterministic(
        "step", jnp.exp(mu_step + tau_step * numpyro.sample("_step", dist.Normal().expand([men])))
    )
    noise = numpyro.deterministic(
        "noise",
        jnp.exp(mu_noise + tau_noise * numpyro.sample("_noise", dist.Normal().expand([men]))),
    )

    def forward(state, y):
        mean, variance = state
        total = variance + noise**2
        new_mean, new_variance = mean + variance / total * (y - mean), variance * noise**2 / total
        return (new_mean, new_variance + step**2), (mean, total, new_mean, new_variance)

    _, (ahead, total, mean, variance) = jax.lax.scan(
        forward, (jnp.zeros(men), jnp.ones(men)), d["y"].T
    )
    numpyro.sample("y", dist.Normal(ahead, jnp.sqrt(total)), obs=d["y"].T)
    e = numpyro.sample("_e", dist.Normal().expand([years, men]))
    levels = [mean[-1] + jnp.sqrt(variance[-1]) * e[-1]]
    for t in reversed(range(years - 1)):
        gain = variance[t] / (variance[t] + step**2)
        levels.insert(0, mean[t] + gain * (levels[0] - mean[t]) + jnp.sqrt(gain) * step * e[t])
    numpyro.deterministic("start", levels[0])
    numpyro.deterministic("z", jnp.diff(jnp.stack(levels, -1)) / step[:, None])


def football(d):
    intercept = numpyro.sample("intercept", dist.Normal(0.0, 1.0))
    advantage = numpyro.sample("advantage", dist.Normal(0.0, 1.0))
    sd_attack = numpyro.sample("sd_attack", dist.HalfCauchy(2.5))
    sd_defence = numpyro.sample("sd_defence", dist.HalfCauchy(2.5))
    z = numpyro.sample("_z", dist.Normal().expand([2, d["teams"]]).to_event(2))
    attack = numpyro.deterministic("attack", sd_attack * z[0])
    defence = numpyro.deterministic("defence", sd_defence * z[1])
    attack, defence = attack - attack.mean(), defence - defence.mean()
    home_rate = jnp.exp(intercept + advantage + attack[d["home"]] - defence[d["away"]])
    numpyro.sample("home_goals", dist.Poisson(home_rate), obs=d["home_goals"])
    away_rate = jnp.exp(intercept + attack[d["away"]] - defence[d["home"]])
    numpyro.sample("away_goals", dist.Poisson(away_rate), obs=d["away_goals"])


def gene_expression(d):
    """The dispersions are non-centred, and the likelihood drops its constant."""
    y, shape = d["y"], [len(d["y"]), 1]
    mu_base = numpyro.sample("mu_base", dist.Normal(4.0, 3.0))
    sd_base = numpyro.sample("sd_base", dist.HalfNormal(3.0))
    sd_change = numpyro.sample("sd_change", dist.HalfNormal(1.0))
    mu_dispersion = numpyro.sample("mu_dispersion", dist.Normal(-2.0, 2.0))
    sd_dispersion = numpyro.sample("sd_dispersion", dist.HalfNormal(1.0))
    base = numpyro.sample("base", dist.Normal(mu_base, sd_base).expand(shape))
    change = numpyro.sample("change", dist.StudentT(3.0, 0.0, sd_change).expand(shape))
    z = numpyro.sample("_dispersion", dist.Normal().expand(shape))
    log_dispersion = mu_dispersion + sd_dispersion * z
    size = 1 / numpyro.deterministic("dispersion", jnp.exp(log_dispersion))
    logits = d["log_depth"] + base + change * d["treated"] + log_dispersion
    kernel = y * logits - (y + size) * jax.nn.softplus(logits)
    numpyro.factor("y", (gammaln(y + size) - gammaln(size) + kernel).sum())


def hilbert_gp(d):
    """The weights, mean and state effects are integrated out, then drawn from their conditional."""
    amplitude = numpyro.sample("amplitude", dist.HalfNormal(1.0))
    length = numpyro.sample("length", dist.InverseGamma(3.0, 1.0))
    sd_state = numpyro.sample("sd_state", dist.HalfNormal(1.0))
    sigma = numpyro.sample("sigma", dist.HalfNormal(1.0))
    spectrum = (
        amplitude
        * jnp.sqrt((2 * np.pi) ** 0.5 * length)
        * jnp.exp(-0.25 * (length * d["frequency"]) ** 2)
    )
    y, m = d["y"] - 5.0, len(d["frequency"])
    X = np.column_stack([d["basis"], np.ones(len(y)), np.eye(d["states"])[d["state"]]])
    scales = jnp.concatenate([spectrum, np.array([2.0]), jnp.full(d["states"], sd_state)])
    root = jnp.linalg.cholesky(
        np.eye(len(scales)) + scales[:, None] * (X.T @ X) * scales / sigma**2
    )
    pull = solve_triangular(root, scales * (X.T @ y) / sigma**2, lower=True)
    numpyro.factor(
        "y",
        (pull @ pull - y @ y / sigma**2) / 2
        - len(y) * jnp.log(sigma)
        - jnp.log(jnp.diag(root)).sum(),
    )
    white = solve_triangular(
        root.T, pull + numpyro.sample("_z", dist.Normal().expand([len(scales)]).to_event(1))
    )
    numpyro.deterministic("f", d["basis"] @ (spectrum * numpyro.deterministic("z", white[:m])))
    mean = numpyro.deterministic("mean", 5.0 + 2.0 * white[m])
    numpyro.deterministic("state", mean + sd_state * white[m + 1 :])


def kidney_frailty(d):
    intercept = numpyro.sample("intercept", dist.Normal(0.0, 5.0))
    beta = numpyro.sample("beta", dist.Normal(0.0, 2.5).expand([2]).to_event(1))
    shape = numpyro.sample("shape", dist.LogNormal(0.0, 1.0))
    variance = numpyro.sample("variance", dist.Exponential(1.0))
    scaled = dist.TransformedDistribution(
        dist.Gamma(1 / variance, 1 / variance), dist.transforms.PowerTransform(variance**-0.5)
    )
    frailty = numpyro.deterministic(
        "frailty", numpyro.sample("_power", scaled.expand([d["patients"]])) ** variance**0.5
    )
    log_rate = intercept + d["X"] @ beta + jnp.log(frailty[d["patient"]])
    log_hazard = log_rate + jnp.log(shape) + (shape - 1) * jnp.log(d["time"])
    numpyro.factor("survival", d["event"] * log_hazard - jnp.exp(log_rate) * d["time"] ** shape)


def local_level_panel(d):
    """A Kalman filter gives the likelihood, and a backward pass draws the levels."""
    y = d["y"]
    mu = numpyro.sample("mu", dist.Normal(-2.0, 1.0))
    tau = numpyro.sample("tau", dist.HalfNormal(1.0))
    sigma = numpyro.sample("sigma", dist.HalfNormal(0.5))
    step = numpyro.deterministic(
        "step",
        jnp.exp(mu + tau * numpyro.sample("_step", dist.Normal().expand([y.shape[1]]).to_event(1))),
    )
    mean, variance, filtered = 2.0, 4.0, []
    for t in range(len(y)):
        total = variance + sigma**2
        numpyro.sample(f"y_{t}", dist.Normal(mean, jnp.sqrt(total)), obs=y[t])
        mean, variance = mean + variance / total * (y[t] - mean), variance * sigma**2 / total
        filtered.append((mean, variance))
        variance = variance + step**2
    z, level = numpyro.sample("_z", dist.Normal().expand(y.shape).to_event(2)), 0.0
    for t in reversed(range(len(y))):
        mean, variance = filtered[t]
        gain = variance / (variance + step**2) if t < len(y) - 1 else 0.0
        level = numpyro.deterministic(
            f"level_{t}", mean + gain * (level - mean) + jnp.sqrt(variance * (1 - gain)) * z[t]
        )


def orthodont(d):
    beta = numpyro.sample("beta", dist.Normal(0.0, 30.0).expand([2]).to_event(1))
    tau = numpyro.sample("tau", dist.HalfNormal(3.0).expand([2]).to_event(1))
    L = numpyro.sample("L", dist.LKJCholesky(2, 2.0))
    sigma = numpyro.sample("sigma", dist.HalfNormal(3.0))
    z = numpyro.sample("_z", dist.Normal().expand([d["children"], 2]).to_event(2))
    b = numpyro.deterministic("b", beta + z @ (tau[:, None] * L).T)
    numpyro.sample(
        "y", dist.Normal(b[d["child"], 0] + b[d["child"], 1] * d["age"], sigma), obs=d["y"]
    )


def surplus_production(d):
    """The same centred model, with all the years in one site."""
    r = numpyro.sample("r", dist.LogNormal(-1.2, 0.5))
    K = numpyro.sample("K", dist.LogNormal(6.0, 0.7))
    q = numpyro.sample("q", dist.LogNormal(-2.0, 2.0))
    sd_process = numpyro.sample("sd_process", dist.LogNormal(-2.3, 0.5))
    sd_index = numpyro.sample("sd_index", dist.HalfNormal(0.5))
    log_P = numpyro.sample("_log_P", dist.Normal(-0.5, 0.1).expand([len(d["index"])]).mask(False))
    P = jnp.exp(log_P)
    expected = jnp.concatenate(
        [jnp.ones(1), jnp.maximum(P + r * P * (1 - P) - d["catch"] / K, 0.001)[:-1]]
    )
    numpyro.factor("process", dist.Normal(jnp.log(expected), sd_process).log_prob(log_P).sum())
    numpyro.sample("index", dist.LogNormal(jnp.log(q * K * P), sd_index), obs=d["index"])
    for t in range(len(P)):
        numpyro.deterministic(f"P_{t}", P[t])


def three_levels(d):
    mu = numpyro.sample("mu", dist.Normal(5.0, 5.0))
    slope = numpyro.sample("slope", dist.Normal(0.0, 5.0))
    sd_authority = numpyro.sample("sd_authority", dist.HalfNormal(2.5))
    sd_school = numpyro.sample("sd_school", dist.HalfNormal(2.5))
    sigma = numpyro.sample("sigma", dist.HalfNormal(5.0))
    a = numpyro.deterministic(
        "a", mu + sd_authority * numpyro.sample("_a", dist.Normal().expand([d["authorities"]]))
    )
    z = numpyro.sample("_b", dist.Normal().expand([len(d["authority"])]))
    b = numpyro.deterministic("b", a[d["authority"]] + sd_school * z)
    numpyro.sample("y", dist.Normal(b[d["school"]] + slope * d["earlier"], sigma), obs=d["y"])


def volatility_leverage(d):
    y = d["y"]
    mu = numpyro.sample("mu", dist.Normal(0.0, 2.0))
    phi = 2 * numpyro.sample("persistence", dist.Beta(20.0, 1.5)) - 1
    sigma = numpyro.sample("sigma", dist.HalfNormal(0.5))
    rho = numpyro.sample("rho", dist.Uniform(-1.0, 1.0))
    nu = numpyro.sample("nu", dist.Gamma(2.0, 0.1))
    z = numpyro.sample("_z", dist.Normal().expand([len(y)]).to_event(1))
    shocks = (
        z
        * sigma
        * jnp.where(np.arange(len(y)) == 0, 1 / jnp.sqrt(1 - phi**2), jnp.sqrt(1 - rho**2))
    )

    def day(mean, now):
        h = mean + now[0]
        return mu + phi * (h - mu) + sigma * rho * now[1] * jnp.exp(-h / 2), h

    h = numpyro.deterministic("h", jax.lax.scan(day, mu, (shocks, y))[1])
    numpyro.sample("y", dist.StudentT(nu, 0.0, jnp.exp(h / 2)), obs=y)
