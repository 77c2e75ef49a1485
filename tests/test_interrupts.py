"""Ctrl-C at seeded moments leaves nothing behind."""

import gc
import random
import sys
import threading
import traceback
import warnings
from functools import partial

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroModule, PyroParam
from pyro.poutine import runtime
from pyro.poutine.subsample_messenger import SubsampleMessenger

from pyro_sparseguide import fit
from pyro_sparseguide.graph.density import EagerDensity
from pyro_sparseguide.results.result import record_of
from pyro_sparseguide.seeds import exclusive
from tests.training.beside import centre_and_sd, ours, run

pytestmark = pytest.mark.parametrize("moments", [25, pytest.param(400, marks=pytest.mark.slow)])


def interrupt(work, moment=None):
    """Count the calls and returns at which Python looks for signals, and interrupt at one.

    Returns the count, or ``None`` if ``KeyboardInterrupt`` came out. Python drops one raised
    in a finaliser, as NumPy does while pandas converts a dtype, and the count is then 0.
    """
    count, dropped, hook = 0, [], sys.unraisablehook

    def tick(frame, event, arg):
        nonlocal count
        if event in ("call", "c_return") and frame.f_code is not interrupt.__code__:
            count += 1
            if count == moment:
                callers = (f.f_code.co_qualname for f, _ in traceback.walk_stack(frame))
                if any(name.endswith("Array.astype") for name in callers):
                    dropped.append(KeyboardInterrupt)
                raise KeyboardInterrupt

    try:
        sys.unraisablehook = lambda event: dropped.append(event.exc_type)
        sys.setprofile(tick)
        work()
    except KeyboardInterrupt:
        return None
    finally:
        sys.setprofile(None)
        sys.unraisablehook = hook
    return 0 if KeyboardInterrupt in dropped else count


def is_free(lock):
    taken = []
    thread = threading.Thread(target=lambda: taken.append(lock.acquire(False) and lock.release()))
    thread.start()
    thread.join()
    return taken == [None]


def global_state():
    return {
        "handlers": (runtime._PYRO_STACK[:], runtime._DIM_ALLOCATOR._stack[:]),
        "settings": pyro.settings.get(),
        "validation": repr(dist.Normal._validate_args),
        "patches": (SubsampleMessenger._subsample, torch.distributions.dirichlet._Dirichlet),
        "modes": (torch._C._len_torch_function_stack(), torch._C._len_torch_dispatch_stack()),
        "vmap": torch._C._functorch.get_dynamic_layer_stack_depth(),
        "flags": (torch.is_grad_enabled(), torch.is_inference_mode_enabled(), gc.isenabled()),
        "dtype": torch.get_default_dtype(),
        "warnings": (np.geterr(), warnings.filters[:]),
        "lock": is_free(exclusive()),
    }


def own_state(model, *others):
    tensors = [*model.state_dict(keep_vars=True).items(), ("x", model.x), *enumerate(others)]
    tensors += [(("stored", n), t) for n, t in pyro.get_param_store().named_parameters()]
    return {
        "tensors": {n: (id(t), t.dtype, t.grad is None, t.tolist()) for n, t in tensors},
        "module": (model.width, model._pyro_context.active, dict(model._pyro_context.cache)),
        "generator": hash(tuple(torch.get_rng_state().tolist())),
    }


class Model(PyroModule):
    def __init__(self):
        super().__init__()
        self.x, self.width = torch.randn(12, 1), 1.0
        self.noise = PyroParam(torch.tensor(0.5), constraint=dist.constraints.positive)
        self.norm = torch.nn.BatchNorm1d(1, affine=False)

    def forward(self, y, batch=None):
        level = pyro.sample("level", dist.Normal(0.0, 10 * self.width))
        pyro.sample("share", dist.Beta(2.0, 2.0))
        with pyro.plate("rows", 12, subsample_size=batch) as rows:
            mean = pyro.deterministic("mean", level + self.norm(self.x)[rows, 0], event_dim=0)
            pyro.sample("y", dist.Normal(mean, self.noise), obs=y[rows])


def model_and_data():
    model = Model()
    return model, 3 + model.norm(model.x)[:, 0] + 0.5 * torch.randn(12)


QUESTIONS = {
    "predict": lambda result, y: result.predict(num_samples=5, seed=0)["y"],
    "new rows": lambda result, y: result.predict((y,), resample="share", seed=0)["y"],
    "summary": lambda result, y: result.summary("mean").to_numpy(),
    "diagnose": lambda result, y: str(result.diagnose()),
}


@pytest.mark.parametrize("question", QUESTIONS)
def test_a_result_that_is_interrupted(question, moments, float32):
    model, y = model_and_data()
    result = fit(model, (y,), seed=0, correct=False)
    model.x, model.width = model.x + 1, 2.0
    model.noise_unconstrained.data += 1
    y += 1

    def ask():
        return QUESTIONS[question](result, y)

    answer, count = ask(), interrupt(ask)
    before = global_state() | own_state(model, y)
    for moment in random.Random(0).sample(range(1, count), moments):
        found = interrupt(ask, moment)
        assert global_state() | own_state(model, y) == before, moment
        assert found is None or found < moment, moment
    np.testing.assert_array_equal(ask(), answer)


@pytest.mark.parametrize("earlier", [0, 3])
@pytest.mark.parametrize("batch, rate", [(None, None), (6, 0.01)])
def test_a_step_that_is_interrupted(batch, rate, earlier, moments, float32):
    def start():
        pyro.clear_param_store()
        pyro.set_rng_seed(0)
        model, y = model_and_data()
        svi = ours(model, rate)
        run(svi, earlier, y, batch)
        return model, y, svi

    def state():
        kept = [own["state"] for own in svi.optim.get_state().values()]
        return global_state() | own_state(model, *svi.guide.parameters()) | {"optim": str(kept)}

    for _ in range(2):  # the first imports and compiles
        model, y, svi = start()
        count = interrupt(partial(svi.step, y, batch))
    # The last few calls only give the lock back, when the step is already whole.
    for moment in random.Random(0).sample(range(1, count - 8), moments):
        model, y, svi = start()
        before = state()
        found = interrupt(partial(svi.step, y, batch), moment)
        if found is None:
            assert state() == before, moment
        else:
            assert found < moment
        assert np.isfinite(svi.step(y, batch))
    run(svi, 60, y, batch)
    centre, sd = centre_and_sd(svi.guide, "level")
    assert centre == pytest.approx(y.mean().item(), abs=0.1)
    assert sd == pytest.approx(model.noise.item() / 12**0.5, rel=0.3)


@pytest.mark.filterwarnings("ignore::pyro_sparseguide.errors.SparseGuideWarning")
def test_chains_that_run_through_pyro(moments, monkeypatch):
    """They keep their draws so far, so the interrupt does not come out."""
    model, y = model_and_data()
    result = fit(model, (y,), seed=0, correct=False)
    traced = record_of(result).bound.traced
    monkeypatch.setattr(traced, "density", EagerDensity(traced.joint.evaluate, 3))
    work = partial(result.refine, num_chains=2, max_gradients=10, seed=0)
    before = global_state() | own_state(model, y)
    for moment in random.Random(0).sample(range(1, 30_000), moments // 4):
        interrupt(work, moment)
        assert global_state() | own_state(model, y) == before, moment


@pytest.mark.filterwarnings("ignore::pyro_sparseguide.errors.SparseGuideWarning")
def test_a_fit_that_is_interrupted(moments):
    """It gives the fit so far, or else changes nothing."""

    def work(model, y, results):
        results.append(fit(model, (y,), seed=0))
        results[0].refine(min_ess=50, seed=0)

    for _ in range(2):
        count = interrupt(partial(work, *model_and_data(), []))
    for moment in random.Random(0).sample(range(1, count), moments):
        pyro.clear_param_store()
        (model, y), results = model_and_data(), []
        model.noise  # noqa: B018
        before, own = global_state(), own_state(model, y)
        interrupt(partial(work, model, y, results), moment)
        assert global_state() == before, moment
        if results:
            assert results[0].predict(num_samples=5, seed=0)["y"].isfinite().all()
        else:
            assert own_state(model, y) == own, moment
