"""A long run's progress bar, and its interruption."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from tqdm.auto import tqdm

Report = Callable[[int, float], None]


def is_interrupt(error: BaseException | None) -> bool:
    """Ctrl-C inside a compiled kernel arrives wrapped in a ``SystemError``."""
    while isinstance(error, SystemError):
        error = error.__cause__ or error.__context__
    return isinstance(error, KeyboardInterrupt)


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
