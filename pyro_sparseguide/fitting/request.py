"""What a call of ``fit`` asks for."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from ..distributed.ranks import Ranks
from ..model.running import Call


class Request(NamedTuple):
    call: Call
    guide: Any
    #: Whether to run the paper's algorithm, as against natural steps.
    paper: bool
    correct: bool
    max_steps: int | None
    seed: int
    progress_bar: bool | None
    shared: Sequence[str]
    ranks: Ranks
    #: Whether the guide is made by ``fit``, and is there only to start its chains.
    only_starts: bool
    #: Whether the user's own loop has trained the guide, and with it the model's networks.
    trained: bool
