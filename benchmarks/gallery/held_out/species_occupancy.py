"""Occupancy of 60 plots by 25 bird species, detected imperfectly on four visits. Presence is summed
out, and the species' occupancy, response to forest and detection are non-centred.

Data: simulated.
"""

import numpy as np
import pyro
import pyro.distributions as dist
import torch

REFERENCE_RUN = dict(draws=3000, accept=0.9)


def data():
    rng = np.random.default_rng(201)
    forest = rng.normal(size=(60, 1))
    logits = rng.normal(-0.3, 1.1, 25) + rng.normal(0.5, 0.7, 25) * forest
    present = rng.random(logits.shape) < 1 / (1 + np.exp(-logits))
    seen = rng.binomial(4, present / (1 + np.exp(-rng.normal(-0.6, 0.8, 25))))
    return dict(forest=forest, seen=seen.astype(float), visits=4)


def model(d):
    mu = pyro.sample("mu", dist.Normal(0.0, 1.5).expand([3]).to_event(1))
    tau = pyro.sample("tau", dist.HalfNormal(1.5).expand([3]).to_event(1))
    with pyro.plate("species", d["seen"].shape[1]):
        z = pyro.sample("z", dist.Normal(0.0, 1.0).expand([3]).to_event(1))
    level, response, detection = (mu + tau * z).unbind(-1)
    psi = torch.sigmoid(level + response * d["forest"])
    present = psi.log() + dist.Binomial(d["visits"], logits=detection).log_prob(d["seen"])
    either = torch.logaddexp(present, torch.log1p(-psi))
    pyro.factor("seen", torch.where(d["seen"] > 0, present, either).sum())
