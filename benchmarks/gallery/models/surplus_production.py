"""Schaefer surplus-production model of a fish stock over 50 years, with process and observation
noise, centred, a loop over years.

Data: simulated.
"""

import numpy as np
import pyro
import pyro.distributions as dist
import torch

REFERENCE_RUN = dict(draws=6000, accept=0.9)


def data():
    rng = np.random.default_rng(112)
    plan = np.interp(np.arange(50), [0, 22, 30, 38, 49], [0.02, 0.28, 0.28, 0.08, 0.12])
    harvest = plan * rng.lognormal(0, 0.15, 50)
    stock = [rng.lognormal(0, 0.08)]
    for h in harvest[:-1]:
        stock.append(stock[-1] * (1 + 0.35 * (1 - stock[-1]) - h) * rng.lognormal(0, 0.08))
    biomass = 300 * np.array(stock)
    return dict(catch=harvest * biomass, index=0.2 * biomass * rng.lognormal(0, 0.18, 50))


def model(d):
    r = pyro.sample("r", dist.LogNormal(-1.2, 0.5))
    K = pyro.sample("K", dist.LogNormal(6.0, 0.7))
    q = pyro.sample("q", dist.LogNormal(-2.0, 2.0))
    sd_process = pyro.sample("sd_process", dist.LogNormal(-2.3, 0.5))
    sd_index = pyro.sample("sd_index", dist.HalfNormal(0.5))
    expected = torch.tensor(1.0)
    for t in range(len(d["index"])):
        P = pyro.sample(f"P_{t}", dist.LogNormal(expected.log(), sd_process))
        pyro.sample(f"index_{t}", dist.LogNormal((q * K * P).log(), sd_index), obs=d["index"][t])
        expected = (P + r * P * (1 - P) - d["catch"][t] / K).clamp(min=0.001)
