"""What a model with a long Python loop needs while it runs: a limit, and no garbage collection."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyro.poutine.messenger import Messenger

from ..progress import undoing
from ..upstream.of_pyro import markov_lengths

#: A step costs several milliseconds and some 30 KiB to trace. Past these, that is many minutes
#: and gigabytes, for a model that takes a second when it is vectorised.
MOST_STEPS, MOST_SITES, MOST_OPERATIONS = 50_000, 200_000, 3_000_000
_LOOK_AT = 2000  # sites after which a loop is taken to run to its end

_WAY_OUT = (
    "Write the loop as one tensor: a series with RandomWalk or AutoRegressive from "
    "pyro_sparseguide.distributions, or with slices such as x[1:] - x[:-1]; groups under "
    "`with pyro.plate(...)`. The pattern is the same, and millions of steps are then quick."
)


class LoopLimit(Messenger):
    """Refuses a loop that is too long to trace, as soon as that can be told."""

    def __init__(self) -> None:
        super().__init__()
        self._sites = 0

    def _pyro_sample(self, msg: Any) -> None:
        self._sites += 1
        if self._sites > MOST_SITES:
            raise ValueError(
                f"The model has over {MOST_SITES:,} sites by the time it reaches {msg['name']!r}, "
                f"which is too many to trace. {_WAY_OUT}"
            )
        if self._sites % _LOOK_AT == 0:
            lengths = markov_lengths()
            lengths += [frame.size for frame in msg["cond_indep_stack"] if not frame.vectorized]
            if max(lengths, default=0) > MOST_STEPS:
                raise ValueError(
                    f"Site {msg['name']!r} is in a Python loop of {max(lengths):,} steps, and at "
                    f"most {MOST_STEPS:,} can be traced. {_WAY_OUT}"
                )


def check_operations(count: int) -> None:
    if count > MOST_OPERATIONS:
        raise ValueError(
            f"The model runs over {MOST_OPERATIONS:,} torch operations on its latents, which is "
            f"too many to trace. Give a recursion fewer, longer steps. {_WAY_OUT}"
        )


@contextmanager
def paused_collection() -> Iterator[None]:
    """A loop makes millions of objects that all stay alive, and Python's collector would spend a
    third of the time going over them."""
    with undoing(gc.enable if gc.isenabled() else gc.disable):
        gc.disable()
        yield
