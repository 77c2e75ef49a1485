"""What a call of ``fit`` asks for."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from ..distributed.ranks import Ranks
from ..model.running import Call


class Request(NamedTuple):
    """The arguments of ``fit``, checked and with their defaults filled in."""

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
    #: Whether the user passed the guide, and so may use it after the fit.
    guide_given: bool
    #: Whether the user's own loop has trained the guide, and with it the model's networks.
    trained: bool

    def only_starts_chains(self, learns: bool) -> bool:
        """Whether the Gaussian may be rough, since the answer will come from chains.

        :param learns: whether the model has parameters of its own, which chains do not learn.
        """
        return self.correct and not (self.paper or self.max_steps or self.shared or learns)
