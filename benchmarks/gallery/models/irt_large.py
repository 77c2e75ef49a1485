"""Two-parameter logistic item response model, 1,000 people by 30 items, with hierarchical item
parameters.

Data: simulated.
"""

import numpy as np
import pyro
import pyro.distributions as dist

REFERENCE_RUN = dict(draws=1500, accept=0.8)


def data():
    rng = np.random.default_rng(101)
    ability, a, b = rng.normal(size=1000), rng.lognormal(0.1, 0.35, 30), rng.normal(-0.2, 1.1, 30)
    p = 1 / (1 + np.exp(-a * (ability[:, None] - b)))
    return dict(y=(rng.random(p.shape) < p).astype(float))


def model(d):
    people, items = d["y"].shape
    mu_a = pyro.sample("mu_a", dist.Normal(0.0, 0.5))
    sigma_a = pyro.sample("sigma_a", dist.HalfNormal(0.5))
    mu_b = pyro.sample("mu_b", dist.Normal(0.0, 2.0))
    sigma_b = pyro.sample("sigma_b", dist.HalfNormal(2.0))
    item_plate = pyro.plate("items", items, dim=-1)
    with item_plate:
        a = pyro.sample("a", dist.LogNormal(mu_a, sigma_a))
        b = pyro.sample("b", dist.Normal(mu_b, sigma_b))
    with pyro.plate("people", people, dim=-2):
        theta = pyro.sample("theta", dist.Normal(0.0, 1.0))
        with item_plate:
            pyro.sample("y", dist.Bernoulli(logits=a * (theta - b)), obs=d["y"])
