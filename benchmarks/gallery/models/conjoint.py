"""A hierarchical multinomial logit: 80 people, 12 choices among three profiles, five correlated
part-worths each, centred.

Data: simulated.
"""

import numpy as np
import pyro
import pyro.distributions as dist
import torch

REFERENCE_RUN = dict(draws=4000, accept=0.85)


def data():
    rng = np.random.default_rng(8)
    people, tasks, options = 80, 12, 3
    shape = (people, tasks, options)
    brand = rng.integers(3, size=shape)
    features = [rng.integers(2, size=shape) for _ in range(2)]
    price = rng.choice([-1.0, -0.5, 0.0, 0.5, 1.0], shape)
    X = np.stack([brand == 1, brand == 2, *features, price], -1).astype(float)
    correlation = np.eye(5)
    for i, j, r in [(0, 1, 0.5), (2, 3, 0.3), (0, 4, 0.3), (1, 4, 0.2)]:
        correlation[i, j] = correlation[j, i] = r
    tastes = rng.standard_normal((people, 5)) @ np.linalg.cholesky(correlation).T
    worth = [0.6, -0.4, 0.9, 0.4, -1.2] + tastes * [1.1, 1.0, 0.7, 0.5, 0.8]
    utility = (X * worth[:, None, None]).sum(-1) + rng.gumbel(size=shape)
    return dict(X=X, choice=utility.argmax(-1))


def model(d):
    people, tasks, options, k = d["X"].shape
    mu = pyro.sample("mu", dist.Normal(0.0, 2.5).expand([k]).to_event(1))
    tau = pyro.sample("tau", dist.HalfNormal(2.0).expand([k]).to_event(1))
    L = pyro.sample("L", dist.LKJCholesky(k, 2.0))
    with pyro.plate("people", people):
        worth = pyro.sample("worth", dist.MultivariateNormal(mu, scale_tril=tau[:, None] * L))
        utility = torch.einsum("ptok,pk->pto", d["X"], worth)
        pyro.sample("choice", dist.Categorical(logits=utility).to_event(1), obs=d["choice"])
