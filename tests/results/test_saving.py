import multiprocessing
import os
import pickle
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pandas.testing import assert_frame_equal
from torch.testing import assert_close

import pyro_sparseguide
from pyro_sparseguide import fit, load
from pyro_sparseguide.results.result import record_of
from tests.models import glmm, glmm_data, mixed, mixed_data, train
from tests.sampling.exact import binary, binary_data
from tests.stored.models import kept

ROOT = Path(__file__).parents[2]


@pytest.fixture
def saved(tmp_path):
    args = glmm_data()
    result = fit(glmm, args)
    result.save(tmp_path / "a.fit")
    pyro.clear_param_store()
    return tmp_path / "a.fit", result, args


def test_a_loaded_fit_is_sampled_refined_and_trained(saved):
    path, result, args = saved
    bare = load(path, glmm)
    assert_close(bare.sample(5, seed=1), result.sample(5, seed=1))
    assert (bare.elbo, bare.history, repr(bare)) == (result.elbo, result.history, repr(result))
    with pytest.raises(ValueError, match=r"without its data.*load\(path, model, model_args"):
        bare.refine()
    bare.save(path)
    assert_frame_equal(
        load(path, glmm, args).refine(seed=1).summary(), result.refine(seed=1).summary()
    )
    assert fit(glmm, args, guide=bare.guide).elbo == pytest.approx(result.elbo, abs=0.2)
    assert -np.mean(train(glmm, bare.guide, args, 20)) == pytest.approx(result.elbo, abs=1)


@pytest.mark.parametrize("groups", [60, 300])
def test_a_correction_is_saved_whole(groups, tmp_path, monkeypatch):
    if groups > 60:
        monkeypatch.setattr("pyro_sparseguide.sampling.driver.history._MOST_NUMBERS", 4e5)
    result = fit(binary, binary_data(groups))
    assert bool(record_of(result).draws.remainder) == (groups > 60)
    result.save(tmp_path / "a.fit")
    for copy in load(tmp_path / "a.fit", binary), pickle.loads(pickle.dumps(result)):
        assert copy.corrected and (copy.log_evidence, repr(copy)) == (
            result.log_evidence,
            repr(result),
        )
        assert_close(copy.sample(5, seed=1), result.sample(5, seed=1), rtol=0, atol=0)
        assert_frame_equal(copy.summary("b"), result.summary("b"))


def test_draws_are_saved_whole(saved):
    path, result, args = saved
    draws = result.refine()
    draws.save(path)
    bare = load(path, glmm)
    assert repr(bare) == repr(draws) and bare.gradients == draws.gradients
    assert_close(bare.get_samples(group_by_chain=True), draws.get_samples(group_by_chain=True))
    assert_close(load(path, glmm, args).predict(seed=0), draws.predict(seed=0))


def test_every_support_round_trips(tmp_path):
    def model():
        pyro.sample("L", dist.LKJCholesky(3, 2.0))
        pyro.sample("w", dist.Dirichlet(torch.ones(2, 3)).to_event(1))
        pyro.sample("u", dist.Uniform(torch.tensor([0.0, 5.0]), 9.0).to_event(1))
        pyro.sample("p", dist.Pareto(2.0, 5.0))
        cuts = pyro.sample("cuts", dist.ImproperUniform(dist.constraints.ordered_vector, (), (2,)))
        pyro.factor("f", -(cuts**2).sum())

    result = fit(model)
    result.save(tmp_path / "a.fit")
    loaded = load(tmp_path / "a.fit", model)
    assert_close(loaded.sample(3, seed=0), result.sample(3, seed=0))
    assert_frame_equal(loaded.diagnose().table, result.diagnose().table)


def run_python(code, **options):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)


def test_a_new_process_needs_no_data(saved):
    path, result, _ = saved
    code = (
        "from pyro_sparseguide import load; from tests.models import glmm;"
        f"print(load({str(path)!r}, glmm).summary().sum().sum())"
    )
    assert float(run_python(code, cwd=ROOT).stdout) == pytest.approx(result.summary().sum().sum())


def test_a_kill_midway_leaves_the_old_file(saved):
    path, result, _ = saved
    before, child = path.read_bytes(), os.fork()
    if child == 0:
        torch.save = lambda _, file: (file.write(b"PK"), file.flush(), os.kill(os.getpid(), 9))
        result.save(path)
        os._exit(0)
    assert os.WTERMSIG(os.waitpid(child, 0)[1]) == signal.SIGKILL
    assert path.read_bytes() == before


class RunsCode:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def edit(change):
    def apply(path):
        contents = torch.load(path, weights_only=True)
        change(contents)
        torch.save(contents, path)

    return apply


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[data.index(torch.load(path, weights_only=True)["loc"].numpy().tobytes())] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    "damage, message",
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-200]), "truncated"),
        (lambda path: path.write_bytes(b""), "truncated"),
        (flip_a_bit, "damaged"),
        (lambda path: path.write_text("a,b\n1,2\n"), "not a fit"),
        (lambda path: torch.save({"weight": torch.ones(2)}, path), "not a fit"),
        (lambda path: torch.save(RunsCode(path.with_name("ran")), path), "not a fit"),
        (edit(lambda c: c.update(version=99)), "version 99.*Upgrade"),
        (edit(lambda c: c["rows"].__setitem__(3, 10**9)), "Invalid pattern"),
        (edit(lambda c: c["order"].__setitem__(0, -1)), "Invalid pattern"),
        (edit(lambda c: c.update(factor=c["factor"][1:])), "differ in size"),
        (edit(lambda c: c.pop("sites")), "damaged"),
        (edit(lambda c: c["correction"]["draws"]["weights"].mul_(2)), "not probabilities"),
        (edit(lambda c: c["correction"]["draws"]["coordinates"].add_(1)), "do not have"),
        (edit(lambda c: c["correction"]["draws"]["offsets"].mul_(torch.nan)), "not finite"),
    ],
)
def test_bad_files_say_what_is_wrong(damage, message, tmp_path):
    def model():  # it is skewed, so that the file holds draws
        pyro.sample("rate", dist.Gamma(torch.ones(4), 1.0).to_event(1))

    fit(model).save(path := tmp_path / "a.fit")
    pyro.clear_param_store()
    damage(path)
    with pytest.raises(ValueError, match=message):
        load(path, model)
    assert not path.with_name("ran").exists() and len(pyro.get_param_store()) == 0


def test_another_model_is_refused(saved):
    def other(x, group, num_groups, y):
        pyro.sample("intercept", dist.Normal(0.0, 1.0))

    with pytest.raises(ValueError, match="does not match.*'intercept'"):
        load(saved[0], other)
    with pytest.raises(ValueError, match="does not match.*arguments"):
        load(saved[0], kept)
    with pytest.raises(ValueError, match=r"'b' has shape \(9,\)"):
        load(saved[0], glmm, glmm_data(9))


def test_another_support_is_refused(tmp_path):
    fit(lambda: pyro.sample("a", dist.Normal(3.0, 1.0))).save(tmp_path / "a.fit")
    with pytest.raises(ValueError, match="'a' has another support"):
        load(tmp_path / "a.fit", lambda: pyro.sample("a", dist.Exponential(1.0)), ())


def fitted_elbo(args):
    torch.set_default_dtype(torch.float64)
    return fit(mixed, args, seed=0).elbo


@pytest.mark.parametrize("method", ["fork", pytest.param("spawn", marks=pytest.mark.slow)])
def test_workers(method):
    args = mixed_data()
    expected = fitted_elbo(args)
    with multiprocessing.get_context(method).Pool(1) as pool:
        assert pool.apply_async(fitted_elbo, (args,)).get(120) == pytest.approx(expected)


def test_an_install_where_nothing_can_be_cached(tmp_path):
    """Files in place of the cache folders block writing even for root."""
    package = tmp_path / "pyro_sparseguide"
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(pyro_sparseguide.__file__).parent, package, ignore=ignore)
    for folder in [path.parent for path in package.rglob("__init__.py")]:
        (folder / "__pycache__").touch()
    nowhere = str(package / "__pycache__")
    code = (
        "import torch; from pyro_sparseguide.distributions import SparseMultivariateNormal as N;"
        "print(N(torch.zeros(2), 2 * torch.eye(2)).variance.sum().item())"
    )
    environment = os.environ | dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], nowhere)
    assert run_python(code, cwd=tmp_path, env=environment).stdout.strip() == "0.5"
