"""The guide within the rest of Pyro."""

import copy
import math
import pickle
from functools import partial

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import infer, poutine
from pyro.infer import Predictive, autoguide
from pyro.infer.autoguide import AutoGuideList, AutoNormal
from pyro.infer.importance import psis_diagnostic
from pyro.infer.mcmc.util import initialize_model
from pyro.infer.reparam import LocScaleReparam, NeuTraReparam, ProjectedNormalReparam
from pyro.nn import PyroModule, PyroParam, PyroSample
from torch.testing import assert_close

from pyro_sparseguide import AutoSparseGaussian, TraceSTL_ELBO, fit
from tests.models import glmm, glmm_data, mixed, mixed_data, mixed_posterior, train
from tests.monte_carlo import ERRORS, assert_moments, assert_within

pytestmark = pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit")


def fitted(model, *args):
    return fit(model, args).guide


@pytest.mark.parametrize(
    "loss",
    [
        *(infer.Trace_ELBO, infer.TraceGraph_ELBO, infer.TraceEnum_ELBO, infer.RenyiELBO),
        *(infer.JitTrace_ELBO, infer.JitTraceGraph_ELBO, infer.JitTraceEnum_ELBO, TraceSTL_ELBO),
    ],
)
@pytest.mark.parametrize("vectorize", [False, True])
def test_every_elbo_gives_the_evidence_and_trains(loss, vectorize):
    x, group, _, y = args = mixed_data()

    def model(x, group, y):
        mixed(x, group, 6, y)

    guide = fitted(model, x, group, y)
    before = guide.loc.data.clone()
    elbo = loss(num_particles=3, vectorize_particles=vectorize, max_plate_nesting=1)
    losses = train(model, guide, (x, group, y), 3, elbo)
    assert losses[0] == pytest.approx(-mixed_posterior(*args)[1])
    assert loss is TraceSTL_ELBO or (guide.loc != before).all()


def test_jit_gives_the_eager_gradients():
    x, group, _, y = glmm_data()

    def model(x, group, y):
        glmm(x, group, 12, y)

    guide, found = AutoSparseGaussian(model), []
    for loss in (infer.JitTrace_ELBO(), infer.Trace_ELBO()):
        loss.differentiable_loss(model, guide, x, group, y)
        guide.factor.data.copy_(torch.linspace(0.5, 2, guide.structure.nnz))
        torch.manual_seed(1)
        guide.zero_grad()
        loss.loss_and_grads(model, guide, x, group, y)
        found.append([param.grad for param in guide.parameters()])
    assert_close(*found)


def test_svi_reaches_the_posterior():
    args, guide = mixed_data(), AutoSparseGaussian(mixed)
    train(mixed, guide, args, 1000, optim=pyro.optim.ClippedAdam({"lr": 0.2, "lrd": 0.996}))
    exact = mixed_posterior(*args)[0]
    assert_close(guide.get_posterior().mean, exact.mean, atol=0.02, rtol=0)
    assert_close(guide.get_posterior().stddev, exact.stddev, atol=0, rtol=0.05)


class Regression(PyroModule):
    def __init__(self):
        super().__init__()
        self.linear = PyroModule[torch.nn.Linear](2, 1)
        self.linear.weight = PyroSample(dist.Normal(0.0, 5.0).expand([1, 2]).to_event(2))
        self.noise = PyroParam(torch.tensor(1.0), dist.constraints.positive)

    def forward(self, x, y=None):
        mean = self.linear(x).squeeze(-1)
        with pyro.plate("rows", len(x)):
            pyro.sample("y", dist.Normal(mean, self.noise), obs=y)


@pytest.mark.parametrize("local", [False, True])
@pytest.mark.parametrize("loop", ["torch", "fit"])
def test_modules_under_a_torch_optimiser_and_fit(local, loop):
    x = torch.randn(200, 2)
    y = x @ torch.tensor([1.0, -2.0]) + 0.5 + 0.3 * torch.randn(200)
    with pyro.settings.context(module_local_params=local):
        model = Regression()
        guide = AutoSparseGaussian(model)
        if loop == "fit":
            fit(model, (x, y), guide=guide)
        else:
            loss = TraceSTL_ELBO()(model, guide)
            loss(x, y)
            optimiser = torch.optim.Adam(loss.parameters(), lr=0.03)
            for _ in range(250):
                optimiser.zero_grad()
                loss(x, y).backward()
                optimiser.step()
        assert (len(pyro.get_param_store()) == 0) == local
    design = torch.cat([x, torch.ones(200, 1)], 1)
    best = torch.linalg.lstsq(design, y[:, None]).solution[:, 0]
    found = *guide.median()["linear.weight"][0], model.linear.bias.item(), model.noise.item()
    # Adam jitters by less than the posterior's SD. A fit is off only by the prior's slight pull.
    error = 0.3 / 200**0.5 * (0.8 if loop == "torch" else 0.05)
    assert_within(found, [*best, (y - design @ best).std()], error)


@pytest.mark.parametrize("name", ["feasible", "mean", "median", "sample", "uniform", "generated"])
def test_every_init_starts_where_autonormal_does(name):
    init = getattr(autoguide, "init_to_" + name)
    init = init(generate=lambda: autoguide.init_to_mean) if name == "generated" else init
    args, medians = glmm_data(), []
    for make in (AutoSparseGaussian, AutoNormal):
        guide = make(glmm, init_loc_fn=init)
        torch.manual_seed(1)
        guide(*args)
        medians.append(guide.median())
    assert_close(*medians)


def test_reparam_with_init_to_value():
    def model():
        scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
        with pyro.plate("items", 5):
            pyro.sample("x", dist.Normal(1.0, scale))

    values = {"scale": torch.tensor(2.0), "x": torch.arange(5.0)}
    decentred = poutine.reparam(model, {"x": LocScaleReparam(0.0)})
    guide = AutoSparseGaussian(decentred, init_loc_fn=autoguide.init_to_value(values=values))
    guide()
    assert guide.structure.nnz == 6
    assert_close(guide.median(), {"scale": values["scale"], "x_decentered": (values["x"] - 1) / 2})


def test_a_spherical_support_needs_its_reparam():
    def model():
        pyro.sample("direction", dist.ProjectedNormal(torch.tensor([3.0, 0.0])))

    with pytest.raises(ValueError, match="spherical sample site 'direction'"):
        AutoSparseGaussian(model)()
    guide = fitted(poutine.reparam(model, {"direction": ProjectedNormalReparam()}))
    assert_close(guide.get_posterior().stddev, torch.ones(2), atol=0.02, rtol=0)


@pytest.mark.parametrize("parallel", [False, True])
def test_predictive_gives_autonormals_shapes(parallel):
    args, shapes = glmm_data(), []

    def model(x, group, num_groups, y=None):
        beta = pyro.sample("beta", dist.Normal(0.0, 1.0).expand([3]).to_event(1))
        with pyro.plate("groups", num_groups):
            w = pyro.sample("w", dist.Dirichlet(torch.ones(3)))
            pyro.sample("y", dist.Normal((w * beta).sum(-1), 1.0), obs=y)

    for make in (AutoSparseGaussian, AutoNormal):
        guide = make(model)
        guide(*args[:3], torch.ones(12))
        sites = ["beta", "w", "y"]
        predictive = Predictive(
            model, guide=guide, num_samples=5, parallel=parallel, return_sites=sites
        )
        shapes.append({name: value.shape for name, value in predictive(*args[:3]).items()})
    assert shapes[0] == shapes[1] and len(shapes[0]) == 3


def test_in_a_guide_list_on_a_blocked_model():
    def model():
        scale = pyro.sample("scale", dist.LogNormal(0.0, 0.3))
        with pyro.plate("items", 4):
            x = pyro.sample("x", dist.Normal(0.0, scale))
        steps = pyro.deterministic("steps", x.diff())
        pyro.sample("y", dist.Normal(steps, 1.0).to_event(1), obs=torch.ones(3))

    guide = AutoGuideList(model)
    guide.append(AutoNormal(poutine.block(model, expose=["scale"])))
    guide.append(AutoSparseGaussian(poutine.block(model, expose=["x"])))
    train(model, guide, (), 100, optim=pyro.optim.Adam({"lr": 0.05}))
    assert guide[1].structure.nnz == 7  # the hidden likelihood still makes a chain
    assert set(guide.median()) == set(guide.quantiles([0.5])) == {"scale", "x"}
    assert guide.median()["x"][3] > guide.median()["x"][0] + 0.5


def test_neutra_with_the_first_latent_in_a_plate():
    """The guide is exact, so the density that NUTS is given is a standard normal."""

    def model():
        with pyro.plate("items", 3):
            x = pyro.sample("x", dist.LogNormal(torch.arange(3.0), 0.1))
        pyro.sample("z", dist.Normal(x.log().sum(), 0.1))

    neutra, noise = NeuTraReparam(fitted(model)), torch.randn(4000, 4)
    start, potential, *_ = initialize_model(neutra.reparam(model))
    found = [potential({name: z.view_as(like)}) for name, like in start.items() for z in noise[:3]]
    assert_close(torch.stack(found).diff(), noise[:3].square().sum(1).diff() / 2)
    draws = neutra.transform_sample(noise)
    assert_moments(draws["x"].log(), torch.arange(3.0), 0.01)
    assert_moments(draws["z"], 3.0, 0.04)


def test_psis_diagnostic():
    """With half the variance in one direction, the weights' Pareto shape is a half."""
    args = mixed_data()
    guide = fitted(mixed, *args)
    guide.factor.data[-1] += math.log(2) / 2
    k = psis_diagnostic(mixed, guide, *args, num_particles=100_000, max_plate_nesting=1)
    tail = 3 * 100_000**0.5
    assert_within(k, 0.5, (1 + 0.5) / tail**0.5)


def test_quantiles_are_marginal():
    def model():
        covariance = torch.tensor([[1, 2.85], [2.85, 9]])
        with pyro.plate("items", 3):
            pyro.sample("x", dist.MultivariateNormal(torch.zeros(2), covariance))

    guide = fitted(model)
    quantiles = guide.quantiles([0.5, 0.8413])["x"]
    assert_close(quantiles[1] - quantiles[0], torch.tensor([[1.0, 3.0]] * 3), atol=1e-3, rtol=0)
    assert guide.covariance("x")[1, 0, 1, 1].item() == pytest.approx(2.85)


def test_quantiles_of_tied_and_reflected_supports():
    def model():
        pyro.sample("w", dist.Dirichlet(torch.tensor([2.0, 3.0, 5.0])))
        pyro.sample("L", dist.LKJCholesky(3, 2.0))
        below = pyro.sample("below", dist.ImproperUniform(dist.constraints.less_than(0.0), (), ()))
        pyro.factor("f", 2 * below)

    result, levels = fit(model, correct=False), [0.1, 0.5, 0.9]
    draws, p = result.sample(100_000), torch.tensor(levels)
    reach = ERRORS * (p * (1 - p) * (1 / 100_000 + 1 / 40_000)).sqrt()  # the guide simulates too
    for name, found in result.guide.quantiles(levels).items():
        low, high = (draws[name].quantile(p + side * reach, 0) for side in (-1, 1))
        assert found.shape == low.shape and ((low <= found) & (found <= high)).all(), name


def through_state_dict(guide, args, path):
    new = AutoSparseGaussian(glmm)
    new(*args)
    new.load_state_dict(guide.state_dict())
    return new


def through_the_store(guide, args, path):
    pyro.get_param_store().save(path)
    pyro.clear_param_store()
    pyro.get_param_store().set_state(torch.load(path, weights_only=False))
    new = AutoSparseGaussian(glmm)
    new(*args)
    return new


@pytest.mark.parametrize(
    "duplicate",
    [
        lambda guide, *_: copy.deepcopy(guide),
        lambda guide, *_: pickle.loads(pickle.dumps(guide)),
        through_state_dict,
        through_the_store,
    ],
)
def test_copies_round_trip_and_both_train(duplicate, tmp_path):
    args, guide = glmm_data(), AutoSparseGaussian(glmm)
    train(glmm, guide, args, 10)
    expected = guide.quantiles([0.1, 0.9])
    new = duplicate(guide, args, tmp_path / "store")
    train(glmm, guide, args, 3)
    assert_close(new.quantiles([0.1, 0.9]), expected)
    assert guide.model is glmm and (guide.loc != new.loc).all()
    train(glmm, new, args, 3)
    assert not torch.equal(new.quantiles([0.1, 0.9])["b"], expected["b"])


def test_guides_of_the_same_name_are_independent():
    args = glmm_data()
    first = fitted(glmm, *args)
    expected = first.median()
    again, other = AutoSparseGaussian(glmm), AutoSparseGaussian(mixed)
    again(*args)
    assert (again.loc == 0).all()
    train(glmm, again, args, 3)
    train(mixed, other, mixed_data(), 3)
    assert_close(first.median(), expected)


@pytest.mark.parametrize("bind", ["by position", "by name"])
def test_a_blocked_model_with_its_data_bound_in(bind):
    def model(y):
        x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([4]).to_event(1))
        pyro.sample("y", dist.Normal(x.diff(), 1.0).to_event(1), obs=y)

    blocked, y = poutine.block(model, hide=["y"]), torch.ones(3)
    bound = partial(blocked, y) if bind == "by position" else partial(blocked, y=y)
    guide = AutoSparseGaussian(bound)
    guide()
    assert guide.structure.nnz == 7  # the hidden likelihood still makes a chain
