"""Log reading times in a 2 x 2 design: 32 subjects crossed with 16 items, each with a correlated
intercept and slopes (three and two), non-centred.

Data: simulated.
"""

import numpy as np
import pyro
import pyro.distributions as dist

REFERENCE_RUN = dict(draws=2000, accept=0.9)


def data():
    rng = np.random.default_rng(11)
    subjects, items = 32, 16
    subject, item = np.repeat(np.arange(subjects), items), np.tile(np.arange(items), subjects)
    condition = (subject + item) % 4
    a, b = condition // 2 - 0.5, condition % 2 - 0.5
    X = np.stack([np.ones_like(a), a, b, 2 * a * b], 1)

    def effects(count, sd):
        correlation = 0.3 + 0.7 * np.eye(len(sd))
        return rng.standard_normal((count, len(sd))) @ np.linalg.cholesky(correlation).T * sd

    u, w = effects(subjects, [0.25, 0.10, 0.06, 0.03]), effects(items, [0.12, 0.08, 0.03])
    mean = X @ [6.0, 0.08, -0.05, 0.03] + (X * u[subject]).sum(1) + (X[:, :3] * w[item]).sum(1)
    return dict(
        X=X,
        subject=subject,
        item=item,
        rt=np.exp(mean + 0.3 * rng.standard_normal(len(X))),
        subjects=subjects,
        items=items,
    )


def model(d):
    X = d["X"]
    intercept = pyro.sample("intercept", dist.Normal(6.0, 1.5))
    beta = pyro.sample("beta", dist.Normal(0.0, 1.0).expand([3]).to_event(1))
    sigma = pyro.sample("sigma", dist.HalfNormal(1.0))
    tau_u = pyro.sample("tau_u", dist.HalfNormal(1.0).expand([4]).to_event(1))
    L_u = pyro.sample("L_u", dist.LKJCholesky(4, 2.0))
    tau_w = pyro.sample("tau_w", dist.HalfNormal(1.0).expand([3]).to_event(1))
    L_w = pyro.sample("L_w", dist.LKJCholesky(3, 2.0))
    with pyro.plate("subjects", d["subjects"]):
        z_u = pyro.sample("z_u", dist.Normal(0.0, 1.0).expand([4]).to_event(1))
    with pyro.plate("items", d["items"]):
        z_w = pyro.sample("z_w", dist.Normal(0.0, 1.0).expand([3]).to_event(1))
    u, w = z_u @ (tau_u[:, None] * L_u).T, z_w @ (tau_w[:, None] * L_w).T
    mean = (
        intercept
        + X[:, 1:] @ beta
        + (X * u[d["subject"]]).sum(-1)
        + (X[:, :3] * w[d["item"]]).sum(-1)
    )
    with pyro.plate("trials", len(X)):
        pyro.sample("rt", dist.LogNormal(mean, sigma), obs=d["rt"])
