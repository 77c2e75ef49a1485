"""Read counts of 400 genes in 8 samples: negative binomial, each gene with its own mean, Student-t
log fold change and dispersion, centred.

Data: simulated.
"""

import numpy as np
import pyro
import pyro.distributions as dist

REFERENCE_RUN = dict(draws=1500, accept=0.8)


def data():
    rng = np.random.default_rng(107)
    treated, depth = np.repeat([-0.5, 0.5], 4), rng.normal(0, 0.2, 8)
    base = rng.normal(4.0, 1.6, (400, 1))
    change = 0.3 * rng.standard_t(3, (400, 1))
    size = 1 / rng.lognormal(-2.3, 0.7, (400, 1))
    mean = np.exp(depth + base + change * treated)
    y = rng.negative_binomial(size, size / (size + mean))
    return dict(treated=treated, log_depth=depth, y=y.astype(float))


def model(d):
    genes, samples = d["y"].shape
    mu_base = pyro.sample("mu_base", dist.Normal(4.0, 3.0))
    sd_base = pyro.sample("sd_base", dist.HalfNormal(3.0))
    sd_change = pyro.sample("sd_change", dist.HalfNormal(1.0))
    mu_dispersion = pyro.sample("mu_dispersion", dist.Normal(-2.0, 2.0))
    sd_dispersion = pyro.sample("sd_dispersion", dist.HalfNormal(1.0))
    with pyro.plate("genes", genes, dim=-2):
        base = pyro.sample("base", dist.Normal(mu_base, sd_base))
        change = pyro.sample("change", dist.StudentT(3.0, 0.0, sd_change))
        dispersion = pyro.sample("dispersion", dist.LogNormal(mu_dispersion, sd_dispersion))
        with pyro.plate("samples", samples, dim=-1):
            log_mean = d["log_depth"] + base + change * d["treated"]
            counts = dist.NegativeBinomial(1 / dispersion, logits=log_mean + dispersion.log())
            pyro.sample("y", counts, obs=d["y"])
