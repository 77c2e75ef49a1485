"""The package's warnings, and the wording that its messages share."""

from collections.abc import Iterable
from numbers import Integral


class SparseGuideWarning(UserWarning):
    """Base of every warning that the package gives."""


class ConvergenceWarning(SparseGuideWarning):
    """A fit or a refinement ended before its answer could be trusted."""


class AccuracyWarning(SparseGuideWarning):
    """The answer may be too narrow or misplaced at the sites that the message names."""


class StructureWarning(SparseGuideWarning):
    """The model's pattern is dense, or had to be cut down to ``max_nnz``."""


def name_sites(names: Iterable[str], most: int = 6) -> str:
    """``site 'a'`` or ``sites 'a', 'b'``, with a long list cut short."""
    unique = list(dict.fromkeys(names))
    text = ", ".join(map(repr, unique[:most]))
    if len(unique) > most:
        text += f" and {len(unique) - most} more"
    return ("site " if len(unique) == 1 else "sites ") + text


def check_count(name: str, value: object, least: int = 1) -> None:
    """Refuse an argument that is not a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, but got {value!r}.")
