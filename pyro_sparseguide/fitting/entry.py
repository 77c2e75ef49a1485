"""``fit``: from a model and its data to a result, in one call."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch

from ..distributed.ranks import ProcessGroup, Ranks
from ..errors import AccuracyWarning, ConvergenceWarning, check_count
from ..guide.baselines import BASELINES
from ..guide.sparse_gaussian import AutoSparseGaussian
from ..model.bound import read_arguments
from ..model.running import Call, store_restored_on_error
from ..model.state.checkpoints import MutableState
from ..progress import interruptible
from ..results.diagnosis import describe_doubt
from ..results.record import FitRecord
from ..results.result import FitResult
from ..seeds import resolve_seed, seeded
from .adapters import was_trained_outside
from .confirm import find_confirmed_gaussian
from .correcting import correct_fit
from .request import Request
from .stages import set_up_problem, write_back


def fit(
    model: Callable,
    model_args: Sequence[Any] = (),
    model_kwargs: dict[str, Any] | None = None,
    *,
    guide: Any = None,
    method: str = "auto",
    max_steps: int | None = None,
    seed: int | None = None,
    progress_bar: bool | None = None,
    shared: Sequence[str] | None = None,
    correct: bool | None = None,
) -> FitResult:
    """Fit a model's posterior, with nothing to tune.

    It finds the best sparse Gaussian, and then corrects what no Gaussian can hold, such as the
    spread of a scale. A hard model takes longer; where the chains fail, a warning names the sites.

    The model is traced once and compiled; one that cannot be traced is run through Pyro at each
    draw. Any ``pyro.param`` in it is learned too. Ctrl-C returns the fit so far. If the fit has
    not converged, a warning says why and ``converged`` is false. Example::

        result = fit(model, (x, group, y))
        print(result.summary())

    :param guide: an :class:`AutoSparseGaussian` to fill in or train further. Pyro's
        ``AutoDiagonalNormal`` or ``AutoMultivariateNormal`` gets the paper's Algorithm 1.
    :param method: ``"natural"`` for natural gradients, ``"adadelta"`` for the paper's algorithm,
        or ``"auto"``, which is the first unless the guide is one of Pyro's.
    :param max_steps: stop after this many steps, converged or not.
    :param seed: makes the run repeatable, and leaves the global random state as it was.
    :param progress_bar: by default shown on a terminal or in a notebook, after a second.
    :param shared: under ``torch.distributed``, the sites that all ranks have in common. Each rank
        passes its own groups and rows.
    :param correct: whether to go beyond the Gaussian. By default yes, except for the paper's
        algorithms.
    """
    args, kwargs = read_arguments(model_args, model_kwargs)
    given, guide = guide is not None, AutoSparseGaussian(model) if guide is None else guide
    paper = _check_options(model, guide, method, max_steps, shared)
    if not isinstance(correct, bool | None):
        raise TypeError(f"correct must be True, False or None, but got {correct!r}.")
    correct = not paper if correct is None else correct
    ranks = Ranks() if shared is None else ProcessGroup()
    seed = ranks.gather(resolve_seed(seed))[0]
    call, show = Call(model, args, kwargs), progress_bar if ranks.rank == 0 else False
    trained = given and was_trained_outside(guide)
    parts = paper, correct, max_steps, seed, show, shared or (), ranks, given, trained
    request = Request(call, guide, *parts)
    record = interruptible(lambda: _run_stages(request))
    if record.trouble:
        message = f"The fit has not converged: {record.trouble}."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    for doubt in record.doubts:
        warnings.warn(describe_doubt(doubt, record), AccuracyWarning, stacklevel=2)
    return FitResult(guide, record, ranks if shared else None)


def _run_stages(request: Request) -> FitRecord:
    with seeded(request.seed), store_restored_on_error(), torch.inference_mode(False):
        before = MutableState(*request.call.parts).checkpoint()
        try:
            return correct_fit(write_back(find_confirmed_gaussian(set_up_problem(request))))
        except BaseException:
            before.rewind_buffers()
            raise


def _check_options(model: Any, guide: Any, method: str, max_steps: Any, shared: Any) -> bool:
    """Returns whether to run the paper's algorithm."""
    if not callable(model):
        raise TypeError(f"model must be callable, but got {model!r}.")
    if method not in ("auto", "natural", "adadelta"):
        raise ValueError(f"method must be 'auto', 'natural' or 'adadelta', but got {method!r}.")
    check_count("max_steps", 1 if max_steps is None else max_steps)
    if not isinstance(guide, (AutoSparseGaussian, *BASELINES)):
        raise TypeError(
            "guide must be an AutoSparseGaussian, AutoDiagonalNormal or AutoMultivariateNormal, "
            f"but got {guide!r}. Train other guides with pyro.infer.SVI."
        )
    baseline = isinstance(guide, BASELINES)
    if baseline and method == "natural":
        raise ValueError(
            "method='natural' needs an AutoSparseGaussian. Use method='adadelta', or pass "
            "AutoSparseGaussian(model, structure='diagonal') or structure='dense'."
        )
    paper = baseline or method == "adadelta"
    if shared is not None and (isinstance(shared, str) or not shared or paper):
        raise ValueError("shared must be a list of site names, and needs the natural method.")
    return paper
