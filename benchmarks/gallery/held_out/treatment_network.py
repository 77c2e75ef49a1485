"""A network meta-analysis of 36 two-arm trials among six treatments: binomial arms, a free baseline
for each trial, and random log odds ratios under consistency, centred.

Data: simulated.
"""

import numpy as np
import pyro
import pyro.distributions as dist

REFERENCE_RUN = dict(draws=4000, accept=0.95, non_centred=["delta"])


def data():
    rng = np.random.default_rng(202)
    popularity = [0.35, 0.2, 0.15, 0.15, 0.1, 0.05]
    pairs = np.sort([rng.choice(6, 2, replace=False, p=popularity) for _ in range(36)])
    contrast = (np.eye(6)[pairs[:, 1]] - np.eye(6)[pairs[:, 0]])[:, 1:]
    delta = rng.normal(contrast @ [-0.3, -0.5, -0.2, -0.8, -0.6], 0.25)
    logits = rng.normal(-1.2, 0.6, 36) + np.stack([np.zeros(36), delta])
    n = np.tile(rng.lognormal(4.6, 0.7, 36).astype(int), (2, 1))
    events = rng.binomial(n, 1 / (1 + np.exp(-logits)))
    return dict(contrast=contrast, n=n.astype(float), events=events.astype(float))


def model(d):
    trials, treatments = d["contrast"].shape
    effect = pyro.sample("effect", dist.Normal(0.0, 10.0).expand([treatments]).to_event(1))
    tau = pyro.sample("tau", dist.Uniform(0.0, 2.0))
    with pyro.plate("trials", trials):
        baseline = pyro.sample("baseline", dist.Normal(0.0, 10.0))
        delta = pyro.sample("delta", dist.Normal(d["contrast"] @ effect, tau))
        for arm, logits in enumerate([baseline, baseline + delta]):
            events = dist.Binomial(d["n"][arm], logits=logits)
            pyro.sample(f"events_{arm}", events, obs=d["events"][arm])
