"""Every name and argument that docs/api.md promises. Lines may be added here, but never changed."""

import inspect
import re
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_sparseguide
import pyro_sparseguide.distributions
import pyro_sparseguide.errors
import pyro_sparseguide.plots

#: Calls that must bind, with the same positions and defaults. ``...`` is a default left open.
CALLS = [
    "fit(model, model_args=(), model_kwargs=None, *, guide=None, method='auto', max_steps=None, "
    "seed=None, progress_bar=None, shared=None, correct=None)",
    "load(path, model, model_args=None, model_kwargs=None)",
    "compare(scores)",
    "result.sample(num_samples=1000, *, seed=None)",
    "result.diagnose(*, seed=0)",
    "result.refine(*, num_chains=8, min_ess=400, max_r_hat=1.01, max_gradients=None, seed=None, "
    "progress_bar=None)",
    "result.to_arviz(num_samples=1000, *, log_likelihood=True, seed=None)",
    "result.save(path)",
    "draws.get_samples(num_samples=None, group_by_chain=False)",
    "draws.save(path)",
    "draws.to_arviz(*, log_likelihood=True)",
    *(
        f"{owner}.{call}"
        for owner in ("result", "draws")
        for call in (
            "summary(sites=None)",
            "predict(model_args=None, model_kwargs=None, *, num_samples=1000, seed=None,"
            " resample=None)",
            "covariance(a, b=None, *, constrained=True)",
            "correlation(a, b=None, *, constrained=True)",
            "cross_validate(groups=None, sites=None, seed=None, *, max_refits=5,"
            " progress_bar=None)",
        )
    ),
    "AutoSparseGaussian(model, *, init_loc_fn=..., init_scale=0.1, create_plates=None, "
    "structure=None, max_nnz=20_000_000)",
    "guide.covariance(a, b=None, *, constrained=True)",
    "TraceSTL_ELBO(num_particles=1, max_plate_nesting=...)",
    "NaturalSVI(model, guide, optim=None)",
    "Adadelta(optim_args=None, clip_args=None)",
    "StoppingRule(F=2500, M=3)",
    "rule.update(elbo)",
    "distributions.AutoRegressive(coefficients, scale, num_steps, start=None)",
    "distributions.RandomWalk(scale, num_steps, start=0.0)",
    "distributions.SparseMultivariateNormal(loc, precision_tril)",
    "plots.pattern(source)",
    "plots.elbo(result)",
    "plots.differences(scores)",
    "plots.marginals(result, draws=None, sites=None)",
    "plots.series(result, site, draws=None, *, probability=0.9)",
]
MEMBERS = {
    "result": "guide converged steps elbo history corrected log_evidence",
    "cv": "elpd se pointwise labels doubtful refitted",
    "draws": "converged doubtful divergences gradients",
    "diagnosis": "ok doubtful table k_hat advice",
    "guide": "median quantiles get_posterior get_transform get_base_dist sample_latent structure",
    "structure": "dim nnz fill truncated",
    "rule": "converged diverged averages",
    "errors": "AccuracyWarning ConvergenceWarning StructureWarning SparseGuideWarning",
}


@pytest.fixture(scope="module")
def names():
    def observed():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(x, 1.0), obs=torch.tensor(0.5))

    result = pyro_sparseguide.fit(lambda: pyro.sample("x", dist.Normal(0.0, 1.0)), seed=0)
    return vars(pyro_sparseguide) | {
        **{"result": result, "draws": result.refine(seed=0), "diagnosis": result.diagnose()},
        **{"guide": result.guide, "structure": result.guide.structure},
        "cv": pyro_sparseguide.fit(observed, seed=0).cross_validate(seed=0),
        "rule": pyro_sparseguide.StoppingRule(),
    }


@pytest.mark.parametrize("call", CALLS, ids=lambda call: call.partition("(")[0])
def test_arguments(call, names):
    name, arguments = call[:-1].split("(", 1)
    actual = inspect.signature(eval(name, names)).parameters
    promised = inspect.signature(eval(f"lambda {arguments}: None")).parameters
    for place, (key, parameter) in enumerate(promised.items()):
        assert parameter.default in (..., actual[key].default)
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            assert actual[key].kind is parameter.kind and list(actual).index(key) == place
    assert all(
        actual[key].default is not inspect.Parameter.empty
        for key in actual.keys() - promised.keys()
    )


def test_members(names):
    for owner, members in MEMBERS.items():
        assert [name for name in members.split() if not hasattr(names[owner], name)] == []


def test_the_page_promises_nothing_that_is_not_held_here():
    page = (Path(__file__).parents[1] / "docs/api.md").read_text()
    held = set(re.findall(r"\w+", " ".join([*CALLS, *MEMBERS.values()])))
    first_cells = re.findall(r"^\| (`.*?) \|", page, re.M)
    blocks = re.sub(r"#.*|->.*", "", "".join(re.findall(r"```text(.*?)```", page, re.S)))
    promised = set(re.findall(r"\b[A-Za-z]\w*", " ".join([*first_cells, blocks])))
    assert promised - held == set() and set(pyro_sparseguide.__all__) <= promised
