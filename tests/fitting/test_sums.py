"""Models written with sums are fitted sparsely, and reported in their own sites."""

import copy
import pickle

import matplotlib
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import scipy.stats
import torch
from pyro import poutine
from pyro.infer import SVI, JitTrace_ELBO, Predictive, Trace_ELBO
from pyro.infer.reparam import NeuTraReparam
from torch.testing import assert_close

from pyro_sparseguide import AutoSparseGaussian, NaturalSVI, TraceSTL_ELBO, fit, load
from pyro_sparseguide.results.result import record_of
from tests.models import assert_posterior, dense_derivatives

N, NOISE = 40, 0.5
PUSH = [0.1] * N
DENSE = N * (N + 1) // 2


def innovations(size=N):
    return pyro.sample("z", dist.Normal(0.0, 1.0).expand([size]).to_event(1))


def recursion(z, phi, scale, push=None):
    path = [0.0]
    for t, innovation in enumerate(z.unbind(-1)):
        path.append(phi * path[-1] + scale * innovation + (0 if push is None else push[t]))
    return torch.stack(path[1:], -1)


LINEAR = {
    "cumsum": lambda z: 0.3 * z.cumsum(-1),
    "twice": lambda z: (0.1 * z).cumsum(-1).cumsum(-1),
    "recursion": lambda z: recursion(z, 0.8, 0.4),
    "mean": lambda z: z - z.mean(-1, True),
}


def linear(name):
    """A model with a Gaussian posterior, its data, and that posterior."""

    def model(y):
        start = pyro.sample("start", dist.Normal(0.0, 2.0))
        x = pyro.deterministic("x", start[..., None] + LINEAR[name](innovations()))
        pyro.sample("y", dist.Normal(x, NOISE).to_event(1), obs=y)

    y = 1 + LINEAR[name](torch.randn(N)) + NOISE * torch.randn(N)
    slope, second = dense_derivatives(model, (y,), {"start": torch.zeros(()), "z": torch.zeros(N)})
    covariance = torch.cholesky_inverse(torch.linalg.cholesky(-second))
    return model, y, dist.MultivariateNormal(covariance @ slope, covariance)


def scaled(y, push=PUSH):
    """The ``push`` leaves the states no level, so the map to the innovations is not linear."""
    scale = pyro.sample("scale", dist.LogNormal(-1.0, 0.5))
    x = pyro.deterministic("x", recursion(innovations(), 0.8, scale, push))
    pyro.sample("y", dist.Normal(x, NOISE).to_event(1), obs=y)


def scaled_posterior(y, phi=0.8, push=PUSH):
    """By quadrature: the log evidence, and the means and SDs of the scale and the innovations."""
    y = y - recursion(0 * y, phi, 1.0, push)
    logs, design = torch.linspace(-4, 2, 400), recursion(torch.eye(N), phi, 1.0).T
    designs = logs.exp()[:, None, None] * design
    marginal = dist.MultivariateNormal(0 * y, designs @ designs.mT + NOISE**2 * torch.eye(N))
    terms = marginal.log_prob(y) + dist.Normal(-1.0, 0.5).log_prob(logs)
    covariances = (torch.eye(N) + designs.mT @ designs / NOISE**2).inverse()
    means = torch.cat([logs.exp()[:, None], covariances @ designs.mT @ y / NOISE**2], 1)
    squares = means**2 + torch.nn.functional.pad(covariances.diagonal(0, 1, 2), (1, 0))
    mean, square = terms.softmax(0) @ means, terms.softmax(0) @ squares
    return float(terms.logsumexp(0) + (logs[1] - logs[0]).log()), mean, (square - mean**2).sqrt()


def scaled_data():
    return recursion(torch.randn(N), 0.8, 0.5) + NOISE * torch.randn(N)


def assert_moments(table, mean, sd, tolerance):
    assert np.abs((table["mean"] - mean.numpy()) / sd.numpy()).max() < tolerance
    assert np.abs(table["sd"] / sd.numpy() - 1).max() < tolerance


@pytest.mark.parametrize("name", LINEAR)
def test_a_gaussian_posterior_is_exact_in_the_models_own_sites(name):
    model, y, exact = linear(name)
    result = fit(model, (y,), seed=0)
    guide, sd = result.guide, exact.stddev
    assert guide.structure.nnz < 5 * N and "elements of site 'z'" in repr(guide.structure)
    assert_posterior(guide, exact)
    assert_moments(result.summary("all"), exact.mean, sd, 1e-7)
    assert_close(guide.median()["z"], exact.mean[1:])
    assert_close(guide.quantiles([0.9])["z"][0], (exact.mean + scipy.stats.norm.ppf(0.9) * sd)[1:])
    assert_close(result.covariance("z"), exact.covariance_matrix[1:, 1:])
    assert_close(guide.covariance("z", "start"), exact.covariance_matrix[1:, 0])
    assert_close(result.correlation("start", "z"), (exact.covariance_matrix / sd.outer(sd))[0, 1:])
    posterior, points = guide.get_posterior(), exact.sample((3,))
    assert_close(posterior.log_prob(points), exact.log_prob(points))
    assert_close((posterior.entropy(), posterior.stddev), (exact.entropy(), sd))
    mean = exact.mean[0] + LINEAR[name](exact.mean[1:])
    assert (result.predict(num_samples=2000, seed=0)["x"].mean(0) - mean).abs().max() < 0.05
    assert ((result.sample(4000, seed=0)["z"].std(0) / sd[1:] - 1).abs() < 0.06).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_learned_scale_against_quadrature(seed):
    torch.manual_seed(seed)
    evidence, mean, sd = scaled_posterior(y := scaled_data())
    result = fit(scaled, (y,), seed=seed)
    assert result.guide.structure.nnz < 4 * N
    assert result.log_evidence == pytest.approx(evidence, abs=0.15)
    assert_moments(result.summary("all"), mean, sd, 0.15)
    assert_moments(result.refine(seed=seed).summary("all"), mean, sd, 0.15)
    assert ((result.covariance("z").diag().sqrt() / sd[1:] - 1).abs() < 0.15).all()
    assert ((result.sample(4000, seed=0)["z"].mean(0) - mean[1:]).abs() < 0.15 * sd[1:]).all()


def test_the_guides_draws_density_and_summaries_agree():
    result = fit(scaled, (y := scaled_data(),), seed=0, correct=False)
    guide = result.guide
    draws = guide.get_posterior().sample((20_000,))[:, 1:]
    assert_moments(result.summary("z"), draws.mean(0), draws.std(0), 0.05)
    assert (guide.quantiles([0.1])["z"][0] - draws.quantile(0.1, 0)).abs().max() < 0.08
    assert (guide.covariance("z") - draws.T.cov()).abs().max() < 0.05
    assert -Trace_ELBO(300).loss(scaled, guide, y) == pytest.approx(result.elbo, abs=0.3)
    transform, noise = guide.get_transform(), torch.randn(N + 1)
    volume = torch.autograd.functional.jacobian(transform, noise).slogdet()[1]
    density = guide.get_posterior().log_prob(transform(noise))
    assert_close(density, guide.get_base_dist().log_prob(noise) - volume)
    assert_close(transform.log_abs_det_jacobian(noise, transform(noise)), volume)
    assert Predictive(scaled, guide=guide, num_samples=3)(y)["x"].shape == (3, N)


def test_neutra_whitens_the_model():
    model, y, _ = linear("cumsum")
    result = fit(model, (y,))
    trace = poutine.trace(NeuTraReparam(result.guide).reparam(model)).get_trace(y)
    noise = trace.nodes["start_shared_latent"]["value"]
    expected = result.elbo + dist.Normal(0.0, 1.0).log_prob(noise).sum()
    assert_close(trace.log_prob_sum(), expected)


@pytest.mark.parametrize("with_data", [False, True])
def test_files_and_pickles(tmp_path, with_data):
    result = fit(scaled, (y := scaled_data(),), seed=0)
    result.save(tmp_path / "a.fit")
    (draws := result.refine(seed=0)).save(tmp_path / "b.fit")
    args = (y,) if with_data else None
    for again in (load(tmp_path / "a.fit", scaled, args), pickle.loads(pickle.dumps(result))):
        assert again.summary("all").equals(result.summary("all"))
        assert_close(again.guide.median(), result.guide.median())
        assert repr(again.guide.structure) == repr(result.guide.structure)
    assert load(tmp_path / "b.fit", scaled, args).summary("all").equals(draws.summary("all"))
    assert_close(copy.deepcopy(result.guide).median(), result.guide.median())
    if with_data:
        refined = load(tmp_path / "a.fit", scaled, args).refine(seed=1)
        assert_moments(refined.summary("all"), *scaled_posterior(y)[1:], 0.15)


def test_a_stored_change_serves_where_the_tape_no_longer_shows_it(tmp_path, monkeypatch):
    fit(scaled, (y := scaled_data(),), seed=0).save(tmp_path / "a.fit")
    monkeypatch.setattr("pyro_sparseguide.model.density.tracing.find_change", lambda *args: None)
    refined = load(tmp_path / "a.fit", scaled, (y,)).refine(seed=0)
    assert_moments(refined.summary("all"), *scaled_posterior(y)[1:], 0.15)


def test_a_damaged_change_is_refused(tmp_path):
    fit(scaled, (scaled_data(),), correct=False).save(path := tmp_path / "a.fit")
    contents = torch.load(path)
    contents["change"][0]["coordinates"] += 1
    torch.save(contents, path)
    with pytest.raises(ValueError, match="damaged"):
        load(path, scaled)


def test_a_supplied_structure_is_in_the_models_own_coordinates():
    model, y, exact = linear("cumsum")
    guide = fit(model, (y,), guide=AutoSparseGaussian(model, structure="dense")).guide
    assert guide.structure.nnz == DENSE + N + 1 and "Changed" not in repr(guide.structure)
    assert_close(guide.loc.detach(), exact.mean)
    changed = fit(model, (y,)).guide.structure
    assert_posterior(
        fit(model, (y,), guide=AutoSparseGaussian(model, structure=changed)).guide, exact
    )
    for other in (
        linear("twice")[0],
        lambda y: (pyro.sample("a", dist.Normal(0, 1)), innovations()),
    ):
        with pytest.raises(ValueError, match="structure comes from a guide that works in changed"):
            AutoSparseGaussian(other, structure=changed)(y)


@pytest.mark.parametrize("name", LINEAR)
def test_natural_svi(name):
    model, y, exact = linear(name)
    svi = NaturalSVI(model, guide := AutoSparseGaussian(model))
    for _ in range(30):
        svi.step(y)
    assert guide.structure.nnz < 5 * N
    assert_posterior(guide, exact)


def test_natural_svi_on_batches_of_rows():
    def model(y):
        x = 0.3 * innovations().cumsum(-1)
        with pyro.plate("rows", len(y), subsample_size=len(y) // 2) as rows:
            pyro.sample("y", dist.Normal(x[..., rows % N], 1.0), obs=y[rows])

    y, design = torch.randn(4 * N), 0.3 * torch.ones(N, N).tril().repeat(4, 1)
    covariance = (torch.eye(N) + design.T @ design).inverse()
    svi = NaturalSVI(model, guide := AutoSparseGaussian(model))
    for _ in range(200):
        svi.step(y)
    assert guide.structure.nnz == 2 * N - 1
    assert_posterior(guide, dist.MultivariateNormal(covariance @ design.T @ y, covariance), 0.2)


@pytest.mark.parametrize("how", ["fit", "steps"])
def test_a_trained_guide_follows_data_that_enter_the_recursion(how):
    y, first, second = scaled_data(), torch.randn(N), torch.randn(N)
    guide = fit(scaled, (y, first), seed=0, correct=False).guide
    if how == "fit":
        fit(scaled, (y, second), guide=guide, seed=0, correct=False)
    else:
        svi = NaturalSVI(scaled, guide)
        for _ in range(100):
            svi.step(y, second)
    fresh = fit(scaled, (y, second), seed=0, correct=False).guide
    assert_close(guide.quantiles([0.1, 0.9]), fresh.quantiles([0.1, 0.9]), atol=0.1, rtol=0)


@pytest.mark.parametrize("name", ["cumsum", "mean"])
def test_pyros_svi(name):
    model, y, exact = linear(name)
    guide = AutoSparseGaussian(model)
    svi = SVI(
        model,
        guide,
        pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.997, "betas": (0.9, 0.9)}),
        TraceSTL_ELBO(),
    )
    for _ in range(1500):
        svi.step(y)
    posterior = guide.get_posterior()
    assert guide.structure.nnz < 5 * N
    assert ((posterior.mean - exact.mean) / exact.stddev).abs().max() < 0.15
    assert (posterior.stddev / exact.stddev - 1).abs().max() < 0.15


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["recursion", "mean"])
def test_a_jit_elbo(name):
    model, y, _ = linear(name)
    result, elbo = fit(model, (y,)), JitTrace_ELBO(ignore_jit_warnings=True)
    for _ in range(2):
        assert -elbo.loss(model, result.guide, y) == pytest.approx(result.elbo)


def test_particles_in_float32(float32):
    def model(y):
        with pyro.plate("days", N):
            z = pyro.sample("z", dist.Normal(0.0, 1.0))
            assert z.dtype == torch.float32
            pyro.sample("y", dist.Normal(z.cumsum(-1).cumsum(-1), 1.0), obs=y)

    result = fit(model, (y := 100 + torch.randn(N),))
    elbo = Trace_ELBO(8, max_plate_nesting=1, vectorize_particles=True)
    assert -elbo.loss(model, result.guide, y) == pytest.approx(result.elbo, abs=0.02)
    assert result.guide.median()["z"].dtype == result.sample()["z"].dtype == torch.float32


def test_a_map_whose_regions_come_in_any_order():
    cells = torch.randperm(900).view(30, 30)
    left = torch.cat([cells[:, :-1].flatten(), cells[:-1].flatten()])
    right = torch.cat([cells[:, 1:].flatten(), cells[1:].flatten()])

    def entries(constrained):
        def model():
            field = innovations(900)
            pyro.factor("icar", -(field[left] - field[right]).square().sum())
            pyro.factor("sum", -field.sum().square() * constrained)

        (guide := AutoSparseGaussian(model))()
        return guide.structure.nnz

    assert entries(True) < 4 * entries(False)


def scaled_walk(y):
    scale = pyro.sample("scale", dist.LogNormal(-1.0, 0.5))
    pyro.sample("y", dist.Normal(scale * innovations().cumsum(0), NOISE).to_event(1), obs=y)


@pytest.mark.parametrize("model, known", [(scaled, ()), (scaled_walk, (1.0, None))])
def test_a_large_fit_keeps_only_the_moments_of_its_states(model, known, monkeypatch):
    monkeypatch.setattr("pyro_sparseguide.sampling.driver.history._LEAST_DRAWS", 10**7)
    monkeypatch.setattr("pyro_sparseguide.sampling.driver.history._SAMPLED_LOCALS", 8)
    result = fit(model, (y := scaled_data(),), seed=0)
    assert record_of(result).correction.draws.remainder
    assert_moments(result.summary("all"), *scaled_posterior(y, *known)[1:], 0.25)


@pytest.mark.parametrize("method", ["natural", "adadelta"])
def test_a_parameter_of_the_model_reaches_the_maximum_likelihood(method):
    y, design = torch.randn(N).cumsum(0), torch.ones(N, N).tril()

    def model():
        scale = pyro.param("scale", torch.tensor(0.5), dist.constraints.positive)
        pyro.sample("y", dist.Normal((scale * innovations()).cumsum(0), NOISE).to_event(1), obs=y)

    scales = torch.linspace(0.3, 2, 300)
    covariances = scales[:, None, None] ** 2 * (design @ design.T) + NOISE**2 * torch.eye(N)
    evidence = dist.MultivariateNormal(0 * y, covariances).log_prob(y)
    result = fit(model, method=method, seed=0)
    assert result.guide.structure.nnz == 2 * N - 1
    assert result.elbo == pytest.approx(float(evidence.max()), abs=0.3)


def test_diagnosis_plots_and_arviz_are_of_the_models_own_sites():
    matplotlib.use("agg")
    from pyro_sparseguide import plots

    result = fit(scaled, (y := scaled_data(),), seed=0)
    _, mean, sd = scaled_posterior(y)
    exported = result.to_arviz(2000, seed=0).posterior["z"].values[0]
    assert result.diagnose().ok and np.abs(exported.mean(0) - mean[1:].numpy()).max() < 0.15
    line = plots.series(result, "z").axes[0].lines[0].get_ydata()
    assert np.abs(line - mean[1:].numpy()).max() < 0.15
    x, density = plots.marginals(result, sites="z").axes[5].lines[0].get_data()
    assert abs(x @ density / density.sum() - mean[6]) < 0.3 * sd[6]


def test_a_model_that_branches_keeps_its_own_coordinates():
    def model(y):
        walk = innovations().cumsum(0)
        sign = 1.0 if pyro.sample("start", dist.Normal(5.0, 1.0)) > 0 else -1.0
        pyro.sample("y", dist.Normal(sign * walk, NOISE).to_event(1), obs=y)

    (guide := AutoSparseGaussian(model))(torch.randn(N))
    assert guide.structure.nnz == DENSE + 1 and "Changed" not in repr(guide.structure)
