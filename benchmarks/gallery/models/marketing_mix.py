"""A year and a half of weekly sales in six regions: three channels with geometric adstock and
saturation, and regional baselines and effects, non-centred.

Data: simulated.
"""

import numpy as np
import pyro
import pyro.distributions as dist

REFERENCE_RUN = dict(draws=1500, accept=0.95)
LAGS = 8


def data():
    rng = np.random.default_rng(5)
    regions, weeks, channels = 6, 78, 3
    shape = (regions, weeks + LAGS - 1, channels)
    spend = rng.gamma(2.0, 1.0, shape) * (rng.random(shape) < [0.4, 0.7, 0.9])
    spend /= spend.max((0, 1))
    lagged = np.stack(
        [spend[:, LAGS - 1 - lag : LAGS - 1 - lag + weeks] for lag in range(LAGS)], -1
    )
    weights = np.array([0.6, 0.35, 0.15])[:, None] ** np.arange(LAGS)
    stock = (lagged * weights / weights.sum(-1, keepdims=True)).sum(-1)
    angle = 2 * np.pi * np.arange(weeks) / 52
    controls = np.stack([np.sin(angle), np.cos(angle), np.linspace(-1, 1, weeks)], 1)
    effect = np.array([0.5, 0.3, 0.2]) * np.exp(0.3 * rng.standard_normal((regions, 1, channels)))
    mean = (
        1
        + 0.2 * rng.standard_normal((regions, 1))
        + controls @ [0.08, -0.05, 0.04]
        + (effect * np.tanh(np.array([5.0, 3.0, 4.0]) * stock / 2)).sum(-1)
    )
    return dict(
        lagged=lagged,
        controls=controls,
        lags=np.arange(LAGS, dtype=float),
        sales=mean + 0.08 * rng.standard_normal(mean.shape),
    )


def model(d):
    regions, weeks, channels, _ = d["lagged"].shape
    with pyro.plate("channels", channels):
        decay = pyro.sample("decay", dist.Beta(1.0, 3.0))
        rate = pyro.sample("rate", dist.Gamma(3.0, 1.0))
        mu_effect = pyro.sample("mu_effect", dist.Normal(-1.0, 1.0))
        sd_effect = pyro.sample("sd_effect", dist.HalfNormal(0.5))
    mu_base = pyro.sample("mu_base", dist.Normal(1.0, 1.0))
    sd_base = pyro.sample("sd_base", dist.HalfNormal(0.5))
    gamma = pyro.sample("gamma", dist.Normal(0.0, 0.5).expand([3]).to_event(1))
    sigma = pyro.sample("sigma", dist.HalfNormal(0.5))
    with pyro.plate("regions", regions):
        base = pyro.sample("base", dist.Normal(mu_base, sd_base))
        z = pyro.sample("z", dist.Normal(0.0, 1.0).expand([channels]).to_event(1))
    effect = pyro.deterministic("effect", (mu_effect + sd_effect * z).exp())
    weights = decay[:, None] ** d["lags"]
    stock = (d["lagged"] * (weights / weights.sum(-1, keepdim=True))).sum(-1)
    mean = (
        base[:, None]
        + d["controls"] @ gamma
        + (effect[:, None] * (rate * stock / 2).tanh()).sum(-1)
    )
    pyro.sample("sales", dist.Normal(mean, sigma).to_event(2), obs=d["sales"])
