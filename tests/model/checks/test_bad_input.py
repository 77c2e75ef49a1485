import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import Predictive
from pyro.infer.autoguide import AutoDiagonalNormal, AutoNormal, init_to_value
from torch.testing import assert_close

from pyro_sparseguide import AutoSparseGaussian, fit
from tests.models import glmm, glmm_data, mixed, mixed_data, train


def normal(name, *shape):
    return pyro.sample(name, dist.Normal(0.0, 1.0).expand(shape))


def observing(values, family=lambda x: dist.Normal(x, 1.0), mask=True):
    def model():
        x = normal("x")
        with pyro.plate("rows", len(values)), poutine.mask(mask=torch.tensor(mask)):
            pyro.sample("y", family(x), obs=torch.tensor(values))

    return model


def nested_bounds():
    pyro.sample("b", dist.Uniform(0.0, pyro.sample("a", dist.Uniform(0.0, 1.0))))


def changing_sites():
    if normal("a") != 0:
        normal("extra")


FAULTS = {
    "no latent": lambda: pyro.sample("y", dist.Normal(0.0, 1.0), obs=torch.tensor(0.0)),
    "one value is possible at site 'w'": lambda: pyro.sample("w", dist.Dirichlet(torch.ones(1))),
    "'x' is empty": lambda: normal("x", 0),
    "'x' is torch.float16": lambda: pyro.sample("x", dist.Normal(torch.ones(1).half(), 1)),
    "'y' observes a list": lambda: pyro.sample("y", dist.Normal(normal("x"), 1.0), obs=[1.0]),
    r"'y'.*1 of 3 observed values \(first at index 1\) are nan.*Drop": observing([0, math.nan, 1]),
    "'y'.*infinite": observing([0, math.inf]),
    "'y'.*outside the support": observing([1.0, -2.0], lambda x: dist.Poisson(x.exp())),
    "'y' has 1 of 2.*outside": observing([1.0, 2.0], lambda x: dist.Bernoulli(logits=x)),
    "'y' has 1 of 1.*outside": observing([5], lambda x: dist.Categorical(logits=x.expand(3))),
    "'y'.*nan gradient.*nan_to_num": observing(
        [0.0, 1.0],
        lambda x: dist.Normal((x * torch.tensor([[1, 2], [1, math.nan]])).softmax(1)[:, 0], 1.0),
        [True, False],
    ),
    "'y' has log density nan.*covariates": observing([0.0], lambda x: dist.Normal(x * math.nan, 1)),
    "'y' cannot score": lambda: pyro.sample("y", dist.Normal(normal("x", 3), 1), obs=torch.ones(4)),
    "'rows' is empty": observing([]),
    "support of site 'b' depends": nested_bounds,
    "discrete sample site 'z'.*enumerate": lambda: pyro.sample("z", dist.Bernoulli(0.5)),
    "discrete sample site 'n'": lambda: pyro.sample("n", dist.Poisson(3.0)),
    "mixes dtypes": lambda: torch.ones(2, 2).float() @ normal("x", 2),
    "'x' is on device meta": lambda: pyro.sample(
        "x", dist.Normal(torch.zeros(1, device="meta"), 1)
    ),
    "new latent site 'extra'": changing_sites,
}


@pytest.mark.parametrize("message", FAULTS)
@pytest.mark.parametrize("through", ["guide", "fit"])
def test_a_faulty_model_is_named_and_changes_nothing(message, through):
    def model():
        pyro.param("own", torch.tensor(1.0))
        FAULTS[message]()

    guide = AutoSparseGaussian(model)
    with pytest.raises(ValueError, match=message):
        guide() if through == "guide" else fit(model, guide=guide)
    assert guide.prototype_trace is None and not list(guide.parameters())
    assert len(pyro.get_param_store()) == 0


@pytest.mark.parametrize(
    "option, value",
    [
        *[("init_scale", value) for value in (0, -1.0, math.nan, "1")],
        *[("max_nnz", value) for value in (0, 2.5, 3)],
        ("structure", "banded"),
        ("init_loc_fn", 0.0),
        ("create_plates", []),
    ],
)
def test_nonsense_for_the_guide(option, value):
    with pytest.raises((TypeError, ValueError), match=option):
        AutoSparseGaussian(mixed, **{option: value})(*mixed_data())


@pytest.mark.parametrize(
    "options, message",
    [
        ({"method": "newton"}, "method"),
        ({"max_steps": 0}, "max_steps"),
        ({"seed": "one"}, "seed"),
        ({"model_args": torch.zeros(3)}, r"model_args.*\(data,\)"),
        ({"guide": AutoNormal(mixed)}, "guide must be"),
        ({"guide": AutoDiagonalNormal(mixed), "method": "natural"}, "needs an AutoSparseGaussian"),
        ({"shared": "beta"}, "list of site names"),
        ({"shared": ["beta"]}, "init_process_group"),
    ],
)
def test_nonsense_for_fit(options, message):
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        fit(mixed, **{"model_args": mixed_data(), **options})


@pytest.mark.parametrize("lose", [lambda x: math.exp(x.item()), lambda x: x.detach().exp()])
def test_a_lost_gradient_is_refused(lose):
    with pytest.raises(ValueError, match="gradient in site 'x' does not match"):
        fit(observing([3.0, -4.0], lambda x: dist.Normal(0.0, lose(x))))


def test_a_start_outside_the_support():
    init = init_to_value(values={"scale": torch.tensor(-1.0)})
    with pytest.raises(ValueError, match="'scale' starts outside"):
        AutoSparseGaussian(glmm, init_loc_fn=init)(*glmm_data())


def test_an_unused_guide_says_so():
    with pytest.raises(RuntimeError, match="not seen the model's data"):
        AutoSparseGaussian(glmm).median()


@pytest.mark.parametrize(
    "use",
    [
        lambda result, args: train(glmm, result.guide, args, 1),
        lambda result, args: Predictive(glmm, guide=result.guide, num_samples=2)(*args[:3]),
        lambda result, args: fit(glmm, args, guide=result.guide),
        lambda result, args: result.predict(args),
    ],
)
def test_another_size_names_the_site_and_both_sizes(use):
    result = fit(glmm, glmm_data(12))
    before = result.guide.median()
    with pytest.raises(ValueError, match=r"'b' has shape \(13,\).*\(12,\)"):
        use(result, glmm_data(13))
    assert_close(result.guide.median(), before)


@pytest.mark.parametrize("names, message", [("ab", "new latent site 'b'"), ("b", "lacks site 'a'")])
def test_another_set_of_sites(names, message):
    guide = AutoSparseGaussian(lambda names: [normal(name) for name in names])
    guide("a")
    with pytest.raises(ValueError, match=message):
        guide(names)


def test_fit_notices_another_grouping():
    def model(parent):
        with pyro.plate("schools", 10):
            school = normal("school")
        with pyro.plate("classes", 30):
            pyro.sample("class", dist.Normal(school[parent], 1.0))

    parent = torch.arange(30) % 10
    guide = fit(model, (parent,)).guide
    with pytest.raises(ValueError, match="pattern does not fit these data.*'class'"):
        fit(model, (parent.roll(1),), guide=guide)


def test_a_state_from_another_pattern_is_refused():
    one, other = AutoSparseGaussian(mixed), AutoSparseGaussian(mixed, structure="dense")
    one(*mixed_data()), other(*mixed_data())
    with pytest.raises(ValueError, match="another pattern"):
        one.load_state_dict(other.state_dict())
