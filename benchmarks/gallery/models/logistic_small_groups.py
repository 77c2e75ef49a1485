"""Logistic mixed model: 1,500 groups of three rows, correlated intercepts and slopes (non-centred),
and 40 fixed effects.

Data: simulated.
"""

import numpy as np
import pyro
import pyro.distributions as dist

REFERENCE_RUN = dict(draws=3500, accept=0.8)


def data():
    rng = np.random.default_rng(103)
    group = np.repeat(np.arange(1500), 3)
    X = 0.9 * rng.normal(size=(4500, 40)) + 0.4 * rng.normal(size=(4500, 1))
    X[:, 20:30] = rng.normal(size=(1500, 10))[group]
    X[:, 30:] = rng.random((4500, 10)) < 0.3
    u = rng.multivariate_normal([0, 0], [[1.44, 0.38], [0.38, 0.64]], 1500)
    logits = -0.5 + X @ rng.normal(0, 0.25, 40) + u[group, 0] + u[group, 1] * X[:, 0]
    y = rng.random(4500) < 1 / (1 + np.exp(-logits))
    return dict(X=X, group=group, groups=1500, y=y.astype(float))


def model(d):
    X, group = d["X"], d["group"]
    intercept = pyro.sample("intercept", dist.Normal(0.0, 2.5))
    beta = pyro.sample("beta", dist.Normal(0.0, 1.0).expand([X.shape[1]]).to_event(1))
    tau = pyro.sample("tau", dist.HalfNormal(2.0).expand([2]).to_event(1))
    L = pyro.sample("L", dist.LKJCholesky(2, 2.0))
    with pyro.plate("groups", d["groups"]):
        z = pyro.sample("z", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
    u = z @ (tau[:, None] * L).T
    with pyro.plate("rows", len(X)):
        logits = intercept + X @ beta + u[group, 0] + u[group, 1] * X[:, 0]
        pyro.sample("y", dist.Bernoulli(logits=logits), obs=d["y"])
