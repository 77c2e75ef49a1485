"""BYM2 disease mapping of Poisson counts in 80 irregular areas, with a covariate and a soft sum-to-
zero constraint.

Data: simulated.
"""

import numpy as np
import pyro
import pyro.distributions as dist
from scipy.spatial import Delaunay

REFERENCE_RUN = dict(draws=3000, accept=0.9)


def data():
    rng = np.random.default_rng(7)
    n = 80
    place = rng.random((n, 2))
    pairs = {
        tuple(sorted((t[k], t[k - 1])))
        for t in Delaunay(place).simplices.tolist()
        for k in range(3)
    }
    left, right = np.array(sorted(pairs)).T
    Q = np.zeros((n, n))
    Q[left, right] = Q[right, left] = -1
    Q -= np.diag(Q.sum(1))
    covariance = np.linalg.inv(Q + 1 / n) - 1 / n
    scaling = float(np.exp(np.log(np.diag(covariance)).mean()))
    field = np.linalg.cholesky(covariance + 1 / n) @ rng.normal(size=n)
    field = (field - field.mean()) / scaling**0.5
    x = 0.8 * rng.normal(size=n) + 2 * (place[:, 0] - 0.5)
    expected = rng.lognormal(2.2, 0.7, n)
    mixed = 0.7**0.5 * field + 0.3**0.5 * rng.normal(size=n)
    y = rng.poisson(expected * np.exp(0.25 * x + 0.45 * mixed))
    return dict(
        left=left.copy(),
        right=right.copy(),
        scaling=scaling,
        x=x,
        log_expected=np.log(expected),
        y=y.astype(float),
    )


def model(d):
    n = len(d["y"])
    intercept = pyro.sample("intercept", dist.Normal(0.0, 2.0))
    slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
    sigma = pyro.sample("sigma", dist.HalfNormal(1.0))
    rho = pyro.sample("rho", dist.Beta(0.5, 0.5))
    phi = pyro.sample("phi", dist.Normal(0.0, 1.0).expand([n]).to_event(1).mask(False))
    pyro.factor("icar", -0.5 * ((phi[d["left"]] - phi[d["right"]]) ** 2).sum())
    pyro.factor("sum_to_zero", dist.Normal(0.0, 0.001 * n).log_prob(phi.sum()))
    with pyro.plate("areas", n):
        theta = pyro.sample("theta", dist.Normal(0.0, 1.0))
        effect = sigma * ((1 - rho).sqrt() * theta + (rho / d["scaling"]).sqrt() * phi)
        rate = (d["log_expected"] + intercept + slope * d["x"] + effect).exp()
        pyro.sample("y", dist.Poisson(rate), obs=d["y"])
