"""Models in the styles of Pyro's tutorials, in its default float32, against Pyro's NUTS."""

import numpy as np
import pyro
import pytest
import torch
from pyro.infer import MCMC, NUTS
from pyro.infer.mcmc.util import initialize_model

from pyro_sparseguide import fit
from tests.model.density.test_density import traced
from tests.model.density.tutorials import MODELS


@pytest.mark.parametrize("name", MODELS)
def test_the_density_is_the_one_that_nuts_samples(name, float32):
    """Up to a constant: NUTS leaves the log of the number of states for each masked one."""
    model = MODELS[name]()
    potential, ours = initialize_model(model)[1], traced(model)
    layout = ours.joint.layout
    points = np.random.default_rng(0).normal(0, 0.3, (3, layout.dim))
    theirs = [
        -potential({s.name: x.view(s.free_shape) for s, x in layout.split(point)}).item()
        for point in torch.tensor(points).float()
    ]
    np.testing.assert_allclose(np.diff(ours.density.value(points)), np.diff(theirs), atol=2e-3)
    assert not ours.obstacle


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_the_posterior_is_that_of_nuts(name, float32):
    model = MODELS[name]()
    result = fit(model, seed=0)
    ours, predicted = result.sample(4000, seed=0), result.predict(num_samples=10)
    assert predicted and all(value.isfinite().all() for value in predicted.values())
    start = pyro.infer.autoguide.init_to_value(values=result.guide.median())
    chain = MCMC(NUTS(model, init_strategy=start), 500, 150, disable_progbar=True)
    chain.run()
    levels = torch.tensor([0.1, 0.5, 0.9])
    for site, draws in chain.get_samples().items():
        found, right = (x.reshape(len(x), -1).quantile(levels, dim=0) for x in (ours[site], draws))
        sd = (right[2] - right[0]) / 2.563
        shift, width = (found[1] - right[1]) / sd, (found[2] - found[0]) / 2.563 / sd
        # With some 200 effective draws, these are four of the chain's standard errors.
        assert shift[sd > 0].abs().max() < 0.35 and width[sd > 0].log().abs().max() < 0.3, site
