"""The saved form of a fit: a ``torch.save`` archive of tensors, numbers and strings.

docs/saving.md describes the format. Every later release must open every earlier format.
"""

import inspect
import os
import pickle
import re
import secrets
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..errors import name_sites
from ..linalg.gaussian import Gaussian
from ..linalg.pattern import Pattern
from ..model.bound import BoundModel
from ..model.layout import Layout, Plate, Site
from ..model.parameters import ReadParameters, publish
from ..model.prototype import Prototype, init_to_centre
from ..model.running import Call, store_restored_on_error
from ..seeds import seeded
from ..structure.sparsity import Sparsity
from ..upstream.of_pyro import private_store
from ..variational.objective import Outcome
from .record import FitRecord
from .supports import decode_support, encode_support

FORMAT, VERSION = "pyro_sparseguide.fit", 1
_DTYPES = {str(t): t for t in (torch.float32, torch.float64, torch.int64, torch.int32, torch.bool)}


def write(path: str | os.PathLike, saved: FitRecord) -> None:
    """Write beside the target and then rename, so that the old file survives any failure."""
    contents, path = _encode(saved), Path(path).resolve()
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


def read(path: str | os.PathLike, model: Callable, data: tuple | None) -> FitRecord:
    contents = _open(path)
    try:
        saved = _decode(contents, model, data)
        outline = contents["arguments"] and _fill_in(contents["arguments"])
    except (KeyError, TypeError, AttributeError, IndexError, ValueError, RuntimeError) as error:
        raise ValueError(f"{path} is damaged: {error!r}. Restore it, or fit again.") from error
    bound = saved.bound
    with store_restored_on_error():
        try:
            weights = bound.check_model() if data else _check_without_data(bound, outline)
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


def _encode(saved: FitRecord) -> dict[str, Any]:
    sparsity, bound, outcome, elbo = saved
    gaussian, pattern = outcome.gaussian, sparsity.pattern
    arrays = {
        **{"starts": pattern.starts, "rows": pattern.rows, "order": pattern.order},
        **{"globals": sparsity.globals, "loc": gaussian.loc, "factor": gaussian.values},
        "history": np.array(outcome.history, np.float64),
    }
    return {
        "format": FORMAT,
        "version": VERSION,
        **{name: torch.tensor(array) for name, array in arrays.items()},
        "fill": int(sparsity.fill),
        "truncated": bool(sparsity.truncated),
        "supplied": bool(sparsity.supplied),
        "dtype": str(bound.layout.dtype),
        "sites": [
            {
                "name": str(site.name),
                "shape": list(map(int, site.shape)),
                "event_dim": int(site.event_dim),
                "support": encode_support(site.name, site.support),
                "plates": [[str(p.name), int(p.dim), int(p.size)] for p in site.plates],
                "dtype": site.dtype and str(site.dtype),
            }
            for site in bound.layout
        ],
        "params": {
            str(name): {"value": value, "support": constraint and encode_support(name, constraint)}
            for name, (value, constraint) in bound.params.items()
        },
        "arguments": bound.outline if bound.data is None else _outline(bound.data),
        "distributed": bound.distributed,
        "method": outcome.method,
        "trouble": outcome.trouble,
        "elbo": float(elbo),
    }


def _decode(contents: dict[str, Any], model: Callable, data: tuple | None) -> FitRecord:
    sites, offset = [], 0
    for entry in contents["sites"]:
        plates = tuple(Plate(*plate) for plate in entry["plates"])
        shape, support = tuple(entry["shape"]), decode_support(entry["support"])
        dtype = _DTYPES[entry["dtype"]] if entry.get("dtype") else None
        site = Site(str(entry["name"]), shape, entry["event_dim"], support, plates, offset, dtype)
        if not 0 <= site.batch_rank <= len(shape) or min(shape, default=0) < 0:
            raise ValueError(f"site {site.name!r} has an impossible shape")
        if any(shape[: site.batch_rank][plate.dim] != plate.size for plate in plates):
            raise ValueError(f"site {site.name!r} does not fit its plates")
        sites.append(site)
        offset += site.size
    layout = Layout(sites, _DTYPES[contents["dtype"]])
    pattern = Pattern(*(contents[name].numpy() for name in ("starts", "rows", "order")))
    loc, values = (contents[name].double().numpy() for name in ("loc", "factor"))
    dense = contents["globals"].bool().numpy()
    shapes = {loc.shape, dense.shape, (layout.dim,), (pattern.dim,)}
    if len(shapes) > 1 or values.shape != (pattern.nnz,):
        raise ValueError("its sites, pattern and parameters differ in size")
    if not (np.isfinite(np.append(loc, values)).all() and (values[pattern.diagonal] > 0).all()):
        raise ValueError("its parameters are not those of a Gaussian")
    flags = (int(contents["fill"]), bool(contents["truncated"]), bool(contents["supplied"]))
    params = {
        name: (entry["value"].detach(), entry["support"] and decode_support(entry["support"]))
        for name, entry in contents["params"].items()
    }
    report = (contents["history"].tolist(), str(contents["method"]), str(contents["trouble"]))
    return FitRecord(
        Sparsity(pattern, tuple(layout.sizes), dense, *flags),
        BoundModel(model, data, layout, params, loc, bool(contents["distributed"])),
        Outcome(Gaussian(loc, pattern, values), *report),
        float(contents["elbo"]),
    )


def _outline(value: Any) -> Any:
    """The arguments with only the shapes of their tensors; ``None`` if some cannot be described."""
    if isinstance(value, torch.Tensor) and str(value.dtype) in _DTYPES:
        return ["tensor", list(value.shape), str(value.dtype)]
    if type(value) in (int, bool, str, type(None)):
        return ["plain", value]
    if isinstance(value, np.generic):
        return _outline(value.item())
    if type(value) is float:
        return ["plain", 1.0]
    if type(value) in (list, tuple, dict) and len(value) <= 100:
        items = [_outline(item) for item in (value.items() if type(value) is dict else value)]
        return [type(value).__name__, items] if all(items) else None
    return None


def _fill_in(outline: list) -> Any:
    kind, content, *rest = outline
    if kind == "tensor":
        return torch.zeros((), dtype=_DTYPES[rest[0]]).expand(content)
    if kind == "plain":
        return content
    return {"list": list, "tuple": tuple, "dict": dict}[kind](map(_fill_in, content))


def _check_without_data(bound: BoundModel, stand_ins: Any) -> dict[str, torch.Tensor]:
    """Run the model on zeros shaped like its data. Sizes may then be off, but not its sites.

    Returns the weights of its modules, as far as it could be run.
    """
    if not stand_ins:
        return {}
    try:
        signature = inspect.signature(getattr(bound.model, "forward", bound.model))
        if signature.parameters:  # a model without any may have its data bound in by now
            signature.bind(*stand_ins[0], **stand_ins[1])
    except TypeError as error:
        raise ValueError(
            f"The model does not match the fit, as it takes other arguments ({error}). Pass the "
            "model that was fitted, or give this one's arguments to load."
        ) from None
    stand_ins = stand_ins if signature.parameters else ((), {})
    reader = ReadParameters(known=bound.params)
    try:
        with seeded(0), private_store({}):
            call = Call(bound.model, *stand_ins)
            found = Prototype(call, init_to_centre, honour=True, parameters=reader).layout
    except Exception:  # the model needs its real data even to run; it is checked when given them
        return reader.weights
    if not any(stand_ins):
        bound.data = stand_ins
        bound.check_model()
    kinds = [
        {re.sub(r"\d+", "*", s.name): (len(s.shape), type(s.transform)) for s in layout}
        for layout in (bound.layout, found)
    ]
    differing = [name for name in kinds[0] | kinds[1] if kinds[0].get(name) != kinds[1].get(name)]
    if differing:
        raise ValueError(
            f"The model does not match the fit, differing in {name_sites(differing)}. Pass the "
            "model that was fitted."
        )
    return reader.weights
