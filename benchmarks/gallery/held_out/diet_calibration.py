"""Disease in a cohort of 2,000 against a true intake that is never seen: everyone has a biased
questionnaire, and 500 have two biomarker readings. The intakes are centred.

Data: simulated.
"""

import numpy as np
import pyro
import pyro.distributions as dist

REFERENCE_RUN = dict(draws=6000, accept=0.8)


def data():
    rng = np.random.default_rng(203)
    X = np.column_stack([rng.normal(size=2000), rng.random(2000) < 0.3])
    intake = rng.normal(X @ [0.2, -0.4], 1.0)
    risk = 1 / (1 + np.exp(1.6 - 0.5 * intake - X @ [0.6, 0.7]))
    return dict(
        X=X,
        reported=rng.normal(-0.3 + 0.7 * intake, 0.7),
        biomarker=rng.normal(intake[:500, None], 0.6, (500, 2)),
        ill=(rng.random(2000) < risk).astype(float),
    )


def model(d):
    X, checked = d["X"], len(d["biomarker"])
    mean = pyro.sample("mean", dist.Normal(0.0, 2.0))
    gamma = pyro.sample("gamma", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
    sd_intake = pyro.sample("sd_intake", dist.HalfNormal(2.0))
    bias = pyro.sample("bias", dist.Normal(0.0, 1.0))
    slope = pyro.sample("slope", dist.Normal(1.0, 0.5))
    sd_reported = pyro.sample("sd_reported", dist.HalfNormal(1.0))
    sd_biomarker = pyro.sample("sd_biomarker", dist.HalfNormal(1.0))
    intercept = pyro.sample("intercept", dist.Normal(0.0, 2.5))
    effect = pyro.sample("effect", dist.Normal(0.0, 1.0))
    beta = pyro.sample("beta", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
    with pyro.plate("people", len(X)):
        intake = pyro.sample("intake", dist.Normal(mean + X @ gamma, sd_intake))
        pyro.sample("reported", dist.Normal(bias + slope * intake, sd_reported), obs=d["reported"])
        logits = intercept + effect * intake + X @ beta
        pyro.sample("ill", dist.Bernoulli(logits=logits), obs=d["ill"])
    with pyro.plate("checked", checked):
        readings = dist.Normal(intake[:checked, None], sd_biomarker).expand([checked, 2])
        pyro.sample("biomarker", readings.to_event(1), obs=d["biomarker"])
