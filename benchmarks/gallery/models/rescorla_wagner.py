"""Rescorla-Wagner learning with softmax choice on a reversing two-armed bandit: 40 subjects by 100
trials, non-centred, a loop over trials.

Data: simulated.
"""

import numpy as np
import pyro
import pyro.distributions as dist
import torch

REFERENCE_RUN = dict(draws=1500, accept=0.8)


def data():
    rng = np.random.default_rng(104)
    rate, sharpness = 1 / (1 + np.exp(-rng.normal(-0.8, 0.7, 40))), rng.lognormal(1.2, 0.45, 40)
    value, rows = np.full((40, 2), 0.5), np.arange(40)
    choice, reward = np.zeros((100, 40), int), np.zeros((100, 40))
    for t in range(100):
        choice[t] = rng.random(40) < 1 / (1 + np.exp(-sharpness * (value[:, 1] - value[:, 0])))
        reward[t] = rng.random(40) < np.where(choice[t] == t // 25 % 2, 0.75, 0.25)
        value[rows, choice[t]] += rate * (reward[t] - value[rows, choice[t]])
    return dict(choice=choice, reward=reward)


def model(d):
    trials, subjects = d["choice"].shape
    mu_rate = pyro.sample("mu_rate", dist.Normal(0.0, 1.5))
    sd_rate = pyro.sample("sd_rate", dist.HalfNormal(1.0))
    mu_sharpness = pyro.sample("mu_sharpness", dist.Normal(1.0, 1.0))
    sd_sharpness = pyro.sample("sd_sharpness", dist.HalfNormal(1.0))
    with pyro.plate("subjects", subjects):
        rate = torch.sigmoid(mu_rate + sd_rate * pyro.sample("z_rate", dist.Normal(0.0, 1.0)))
        z_sharpness = pyro.sample("z_sharpness", dist.Normal(0.0, 1.0))
        sharpness = torch.exp(mu_sharpness + sd_sharpness * z_sharpness)
        value = torch.full((subjects, 2), 0.5)
        for t in range(trials):
            policy = dist.Categorical(logits=sharpness[:, None] * value)
            pyro.sample(f"choice_{t}", policy, obs=d["choice"][t])
            chosen = torch.nn.functional.one_hot(d["choice"][t], 2)
            value = value + rate[:, None] * chosen * (d["reward"][t][:, None] - value)
