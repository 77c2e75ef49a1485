"""Give freed memory back before large arrays are made."""

import ctypes
import sys

_MAPPED_BYTES = 1 << 25  # from this size on, glibc maps each array afresh


def make_room(size: int) -> None:
    """glibc keeps what smaller arrays have freed, and never uses it for one of ``size`` bytes."""
    if size >= _MAPPED_BYTES and sys.platform == "linux":
        getattr(ctypes.CDLL(None), "malloc_trim", lambda spare: None)(0)
