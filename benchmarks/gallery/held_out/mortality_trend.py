"""A Poisson Lee-Carter model of a pension scheme's deaths, in 12 age bands over 30 years.
The bands' sensitivities sum to one, and the period index is a non-centred random walk
with drift.

Data: simulated.
"""

import numpy as np
import pyro
import pyro.distributions as dist
import torch

REFERENCE_RUN = dict(draws=2500, accept=0.9)


def data():
    rng = np.random.default_rng(204)
    band = np.arange(12)[:, None]
    exposure = 6000 * np.exp(-(((band - 3) / 5) ** 2)) * rng.lognormal(0, 0.05, (12, 30))
    sensitivity = np.linspace(1.5, 0.5, 12)[:, None] / 12
    index = np.r_[0, rng.normal(-0.25, 0.35, 29).cumsum()]
    rate = np.exp(-6.0 + 0.42 * band + sensitivity * (index - index.mean()))
    return dict(exposure=exposure, deaths=rng.poisson(exposure * rate).astype(float))


def model(d):
    bands, years = d["deaths"].shape
    level = pyro.sample("level", dist.Normal(-4.0, 3.0).expand([bands]).to_event(1))
    sensitivity = pyro.sample("sensitivity", dist.Dirichlet(torch.ones(bands)))
    drift = pyro.sample("drift", dist.Normal(0.0, 1.0))
    sigma = pyro.sample("sigma", dist.HalfNormal(1.0))
    z = pyro.sample("z", dist.Normal(0.0, 1.0).expand([years - 1]).to_event(1))
    walk = torch.cat([torch.zeros(1), drift + sigma * z]).cumsum(0)
    index = pyro.deterministic("index", walk - walk.mean())
    rate = (level[:, None] + sensitivity[:, None] * index).exp()
    pyro.sample("deaths", dist.Poisson(d["exposure"] * rate).to_event(2), obs=d["deaths"])
