"""A long run's progress bar, and its interruption."""

import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ContextDecorator, contextmanager, suppress
from typing import Any, TypeVar

from tqdm.auto import tqdm

from .seeds import taking_turn

Report = Callable[[int, float], None]
Undo = Callable[[], object]
T = TypeVar("T")

#: Each notes some global state of another library, and returns what puts it back. That is given
#: the objects whose methods were under way.
SAVERS: list[Callable[[], Callable[[list], None]]] = []


class _Journal(threading.local):
    """This thread's open blocks, and what to take back after Ctrl-C."""

    def __init__(self) -> None:
        self.open: list[undoing] = []
        self.rollbacks: list[Undo] = []


_journal = _Journal()


class undoing:
    """A block that ends with ``undo``, even if Ctrl-C comes as it is entered or left.

    Make the change inside it. ``undo`` may be called twice, or before the change is whole.
    """

    def __init__(self, undo: Undo) -> None:
        self.undo = undo

    def __enter__(self) -> None:
        _journal.open.append(self)

    def __exit__(self, *_: object) -> None:
        if self in _journal.open:
            _unwind(_journal.open.index(self))


def on_interrupt(undo: Undo) -> None:
    """Have a change that is about to be made taken back, if the present work is interrupted."""
    if _journal.open:
        _journal.rollbacks.append(undo)


def interruptible(work: Callable[[], T], instead: Callable[[], T] | None = None) -> T:
    """Do ``work``. After Ctrl-C at any point of it, Pyro and torch are as they were before.

    :param instead: then gives the result; without it, ``KeyboardInterrupt`` goes on.
    """
    return taking_turn(lambda: _guarded(work, instead))


def _guarded(work: Callable[[], T], instead: Callable[[], T] | None) -> T:
    journal, handled = _journal, sys.exception()
    depth, restorers = len(journal.open), [save() for save in SAVERS]
    journal.rollbacks = rollbacks = journal.rollbacks if depth else []
    first = len(rollbacks)
    try:
        with undoing(lambda: None):
            return work()
    except BaseException as error:
        if not is_interrupt(error, handled):
            raise
        busy = _abandon(error, handled)
        _unwind(depth)
        for restore in restorers:
            restore(busy)
        while len(rollbacks) > first:
            rollbacks.pop()()
        if instead is None:
            if isinstance(error, KeyboardInterrupt):
                raise
            raise KeyboardInterrupt from None
    finally:
        if not depth:
            journal.rollbacks = []
    return instead()


def is_interrupt(error: BaseException | None, handled: BaseException | None = None) -> bool:
    """Ctrl-C arrives wrapped from a compiled kernel, or from a clean-up that it has upset.

    :param handled: an exception from before the work began, which does not count.
    """
    return any(isinstance(link, KeyboardInterrupt) for link in _chain(error, handled))


def _chain(error: BaseException | None, end: BaseException | None) -> Iterator[BaseException]:
    while error is not None and error is not end:
        yield error
        error = error.__context__ or error.__cause__


def _abandon(error: BaseException, handled: BaseException | None) -> list:
    """Close the half-entered contexts that a traceback keeps alive, or they would clean up later.

    Returns the objects whose methods were under way.
    """
    links = _chain(error, handled)
    frames = [frame for link in links for frame, _ in traceback.walk_tb(link.__traceback__)]
    busy = [f.f_locals.get("self") for f in frames if f.f_code.co_varnames[:1] == ("self",)]
    for own in busy:
        if isinstance(own, AbstractContextManager) and isinstance(own, ContextDecorator):
            with suppress(Exception):  # what it would put back may be gone
                own.gen.close()  # type: ignore[attr-defined]
    return busy


def _unwind(depth: int) -> None:
    while len(_journal.open) > depth:
        try:
            _journal.open[-1].undo()
        except Exception:
            _journal.open.pop()
            raise
        _journal.open.pop()


@contextmanager
def progress(
    show: bool | None, title: str, unit: str, label: str, digits: int = 1
) -> Iterator[Report]:
    """A bar; if ``show`` is ``None``, only on a terminal or notebook and after a second."""
    if show is False:
        yield lambda count, value: None
        return
    options: dict[str, Any] = {"disable": False} if show else {"disable": None, "delay": 1.0}
    with tqdm(desc=title, unit=" " + unit, **options) as bar:

        def report(count: int, value: float) -> None:
            if count < 1000 or count - bar.n >= 100:
                bar.set_postfix_str(f"{label} {value:,.{digits}f}", refresh=False)
                bar.update(count - bar.n)

        yield report
