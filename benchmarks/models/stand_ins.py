"""Simulated data for the tests, shaped like the data that no package ships.

``RandomState``'s streams never change, so the stored references stay true.
"""

import numpy as np
import torch
from scipy.special import expit


def trial() -> tuple:
    """Like ``toenail``: rare events in a few visits, and patients who differ very widely."""
    rng, patients, months = np.random.RandomState(0), 300, [0.0, 1, 2, 3, 6, 9, 12]
    patient, time = np.repeat(np.arange(patients), len(months)), np.tile(months, patients)
    treated = patient % 2
    x = np.column_stack([np.ones(len(time)), treated, time, treated * time])
    logits = x @ [-1.6, -0.2, -0.4, -0.15] + 4 * rng.standard_normal(patients)[patient]
    y = (rng.random_sample(len(x)) < expit(logits)).astype(float)
    x, patient, y = map(torch.tensor, (x, patient, y))
    return x, x[:, :1], patient, patients, "bernoulli", y


def tracts() -> tuple:
    """Like ``nyc``: small counts on a map, here a lattice whose log rates are an intrinsic CAR."""
    rng, cells = np.random.RandomState(0), np.arange(400).reshape(20, 20)
    node1 = np.concatenate([cells[:-1].ravel(), cells[:, :-1].ravel()])
    node2 = np.concatenate([cells[1:].ravel(), cells[:, 1:].ravel()])
    differences = np.eye(cells.size)[node1] - np.eye(cells.size)[node2]
    u = np.linalg.lstsq(differences, rng.standard_normal(len(node1)), rcond=None)[0]
    offset = 1 + 0.5 * rng.standard_normal(cells.size)
    y = rng.poisson(np.exp(offset + u)).astype(float)
    return tuple(map(torch.tensor, (node1, node2, offset, y)))
