"""Write a fit or its draws to one file, and open it, safely."""

import os
import pickle
import secrets
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from ...model.running import store_restored_on_error
from ...model.state.parameters import publish
from ..record import DrawsRecord, FitRecord
from .arguments import check_without_data, fill_in
from .encoding import FORMAT, VERSION, decode, encode


def write(path: str | os.PathLike, saved: FitRecord | DrawsRecord) -> None:
    """Write beside the target and then rename, so that the old file survives any failure."""
    contents, path = encode(saved), Path(path).resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: its folder does not exist. Create it.")
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with open(partial, "xb") as file:
            torch.save(contents, file)
            file.flush()
            os.fsync(file.fileno())
        _check_opens(partial, path)
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def _check_opens(written: Path, path: Path) -> None:
    try:
        torch.load(written, weights_only=True, mmap=True)
    except pickle.UnpicklingError as error:
        raise ValueError(
            f"The fit holds something that is not plain data, so {path} would not open again and "
            "has not been written. Save result.guide.state_dict(), or pickle the result."
        ) from error


def read(path: str | os.PathLike, model: Callable, data: tuple | None) -> FitRecord | DrawsRecord:
    contents = _open(path)
    try:
        saved = decode(contents, model, data)
        outline = contents["arguments"] and fill_in(contents["arguments"])
    except (KeyError, TypeError, AttributeError, IndexError, ValueError, RuntimeError) as error:
        raise ValueError(f"{path} is damaged: {error!r}. Restore it, or fit again.") from error
    bound = saved.bound
    with store_restored_on_error():
        try:
            weights = bound.check_model() if data else check_without_data(bound, outline)
        except ValueError as error:
            raise ValueError(f"{path} cannot be opened with this model. {error}") from error
        bound.outline = contents["arguments"]
        publish(bound.params, weights)
        bound.keep()
    return saved


def _open(path: str | os.PathLike) -> dict[str, Any]:
    foreign = f"{path} is not a fit saved by pyro_sparseguide. Pass a file from result.save."
    with open(path, "rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise ValueError(foreign)
        try:
            whole = zipfile.ZipFile(file).testzip() is None
        except Exception:  # a broken archive can fail in any layer of its reader
            whole = False
        if not whole:
            raise ValueError(f"{path} is truncated or damaged. Copy it again, or fit again.")
        file.seek(0)
        try:
            contents = torch.load(file, map_location="cpu", weights_only=True)
        except (pickle.UnpicklingError, RuntimeError, EOFError):
            raise ValueError(foreign) from None
    if not isinstance(contents, dict) or contents.get("format") != FORMAT:
        raise ValueError(foreign)
    version = contents.get("version")
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"{path} is damaged: its format version is {version!r}.")
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than the {VERSION} that this "
            "release reads. Upgrade pyro_sparseguide."
        )
    return contents
