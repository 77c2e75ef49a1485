"""Fits and draws as dictionaries of tensors, numbers and strings.

docs/contributing/file-format.md describes them. Every release must open every earlier format.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from ...graph.coordinates.change import CoordinateChange, to_model
from ...linalg.gaussian import Gaussian
from ...linalg.pattern import Pattern
from ...model.bound import BoundModel
from ...model.layout import Layout, Plate, Site
from ...sampling.driver.correction import Corrected
from ...sampling.driver.refinement import Run
from ...sampling.driver.verdict import Cause, Doubt
from ...sampling.weighted import Remainder, WeightedDraws
from ...structure.sparsity import Sparsity
from ...variational.objective import Outcome
from ..record import Correction, DrawsRecord, FitRecord, from_format_2
from .arguments import DTYPES, outline_of
from .supports import decode_support, encode_support

FORMAT, VERSION = "pyro_sparseguide.fit", 3
_ROUND_TRIP = 1e-3  # by which a sound change of coordinates may miss, after a long recursion
_ROUNDING = 1e-6  # by which sound weights may miss a sum of one

Contents = dict[str, Any]


def encode(record: FitRecord | DrawsRecord) -> Contents:
    sparsity, bound, pattern = record.sparsity, record.bound, record.sparsity.pattern
    contents = {
        "format": FORMAT,
        "version": VERSION,
        **_tensors(starts=pattern.starts, rows=pattern.rows, order=pattern.order),
        **_tensors(globals=sparsity.globals, loc=bound.centre),
        "fill": int(sparsity.fill),
        "truncated": bool(sparsity.truncated),
        "supplied": bool(sparsity.supplied),
        "change": sparsity.change and sparsity.change.encode(),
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
        "arguments": bound.outline if bound.data is None else outline_of(bound.data),
        "distributed": bound.distributed,
    }
    if isinstance(record, DrawsRecord):
        run = record.run
        chains = _tensors(
            draws=run.draws, diverged=run.diverged, unmixed=run.unmixed, divergent=run.divergent
        )
        counts = {"gradients": int(run.gradients), "interrupted": run.interrupted}
        return contents | {"chains": chains | counts}
    outcome = record.outcome
    return contents | {
        **_tensors(loc=outcome.gaussian.loc),
        **_tensors(factor=outcome.gaussian.values, history=np.array(outcome.history, np.float64)),
        "method": outcome.method,
        "trouble": outcome.trouble,
        "doubts": [
            {"cause": cause.value, "sites": list(map(str, sites)), "figure": figure, "detail": text}
            for cause, sites, figure, text in record.doubts
        ],
        "unsearched": record.unsearched,
        "elbo": float(record.elbo),
        "correction": record.correction and _encode_correction(record.correction),
    }


def decode(contents: Contents, model: Callable, data: tuple | None) -> FitRecord | DrawsRecord:
    """Any error means that the contents are damaged."""
    layout = _decode_layout(contents)
    pattern = Pattern(*(contents[name].numpy() for name in ("starts", "rows", "order")))
    loc, dense = _array(contents["loc"], layout.dim), contents["globals"].bool().numpy()
    if not dense.shape == (layout.dim,) == (pattern.dim,):
        raise ValueError("its sites, pattern and parameters differ in size")
    flags = (int(contents["fill"]), bool(contents["truncated"]), bool(contents["supplied"]))
    change = _decode_change(contents["change"], len(loc)) if contents.get("change") else None
    sparsity = Sparsity(pattern, tuple(layout.sizes), dense, *flags, change)
    loc = loc if "chains" in contents else to_model(change, loc)
    params = {
        name: (entry["value"].detach(), entry["support"] and decode_support(entry["support"]))
        for name, entry in contents["params"].items()
    }
    bound = BoundModel(model, data, layout, params, loc, bool(contents["distributed"]))
    if "chains" in contents:
        return DrawsRecord(sparsity, bound, _decode_run(contents["chains"], layout.dim))
    report = (contents["history"].tolist(), str(contents["method"]), str(contents["trouble"]))
    outcome, version = Outcome(_decode_gaussian(contents, pattern), *report), contents["version"]
    record = FitRecord(sparsity, bound, outcome, float(contents["elbo"]))
    stored = contents["correction"] if version > 1 else None
    correction = stored and _decode_correction(stored, pattern)
    if version > 2:
        doubts = tuple(
            Doubt(
                Cause(d["cause"]), tuple(map(str, d["sites"])), float(d["figure"]), str(d["detail"])
            )
            for d in contents["doubts"]
        )
        unsearched = str(contents["unsearched"])
        return record._replace(correction=correction, doubts=doubts, unsearched=unsearched)
    if stored and correction:
        verdict = str(stored["failure"]), list(map(str, stored["doubtful"]))
        stored = Correction(correction.draws, correction.log_evidence, *verdict, correction.ess)
    return from_format_2(record, list(map(str, contents.get("doubts", ()))), stored)


def _decode_layout(contents: Contents) -> Layout:
    sites, offset = [], 0
    for entry in contents["sites"]:
        plates = tuple(Plate(*plate) for plate in entry["plates"])
        shape, support = tuple(entry["shape"]), decode_support(entry["support"])
        dtype = DTYPES[entry["dtype"]] if entry.get("dtype") else None
        site = Site(str(entry["name"]), shape, entry["event_dim"], support, plates, offset, dtype)
        if not 0 <= site.batch_rank <= len(shape) or min(shape, default=0) < 0:
            raise ValueError(f"site {site.name!r} has an impossible shape")
        if any(shape[: site.batch_rank][plate.dim] != plate.size for plate in plates):
            raise ValueError(f"site {site.name!r} does not fit its plates")
        sites.append(site)
        offset += site.size
    return Layout(sites, DTYPES[contents["dtype"]])


def _decode_change(contents: list[Contents], dim: int) -> CoordinateChange:
    change = CoordinateChange.decode(contents, dim)
    point = np.random.default_rng(0).normal(0, 0.1, dim)
    if not np.allclose(change.to_model(change.from_model(point)), point, 0, _ROUND_TRIP):
        raise ValueError("its change of coordinates is not one-to-one")
    return change


def _decode_gaussian(contents: Contents, pattern: Pattern) -> Gaussian:
    loc, values = _array(contents["loc"], pattern.dim), _array(contents["factor"], pattern.nnz)
    if not (values[pattern.diagonal] > 0).all():
        raise ValueError("its parameters are not those of a Gaussian")
    return Gaussian(loc, pattern, values)


def _encode_correction(correction: Corrected) -> Contents:
    draws, contents = correction.draws, None
    if draws is not None:
        contents = _tensors(
            coordinates=draws.coordinates,
            origin=draws.origin,
            offsets=draws.offsets,
            weights=draws.weights,
        )
        rest = draws.remainder
        contents["remainder"] = rest and _tensors(
            loc=rest.gaussian.loc, factor=rest.gaussian.values, slopes=rest.slopes
        )
        if rest and rest.skewness is not None:
            contents["remainder"] |= _tensors(skewness=rest.skewness)
    return {
        "draws": contents,
        "log_evidence": correction.log_evidence and float(correction.log_evidence),
        "ess": {str(name): value for name, value in correction.ess.items()},
    }


def _decode_correction(contents: Contents, pattern: Pattern) -> Corrected:
    draws, evidence = contents["draws"], contents["log_evidence"]
    if draws is not None:
        coordinates, rest = _indices(draws["coordinates"], pattern.dim), draws["remainder"]
        count, width = len(draws["weights"]), len(coordinates) if rest else pattern.dim
        weights = _array(draws["weights"], count)
        if len(coordinates) != width or (np.diff(coordinates) <= 0).any():
            raise ValueError("its draws are not of its sites")
        if (weights < 0).any() or abs(weights.sum() - 1) > _ROUNDING:
            raise ValueError("its weights are not probabilities")
        if rest:
            skewness = _array(rest["skewness"], pattern.dim) if "skewness" in rest else None
            slopes = _array(rest["slopes"], width, pattern.dim)
            rest = Remainder(_decode_gaussian(rest, pattern), slopes, skewness)
        dtype = torch.float32 if draws["offsets"].dtype == torch.float32 else torch.float64
        offsets = _array(draws["offsets"], count, width, dtype=dtype)
        draws = WeightedDraws(coordinates, _array(draws["origin"], width), offsets, weights, rest)
    ess = {str(name): float(value) for name, value in contents["ess"].items()}
    return Corrected(draws, evidence and float(evidence), ess)


def _decode_run(contents: Contents, dim: int) -> Run:
    diverged = contents["diverged"].bool().numpy()
    chains, length = diverged.shape
    unmixed, divergent = (_indices(contents[name], dim) for name in ("unmixed", "divergent"))
    draws, gradients = _array(contents["draws"], chains, length, dim), int(contents["gradients"])
    return Run(draws, diverged, gradients, unmixed, divergent, bool(contents["interrupted"]))


def _tensors(**arrays: np.ndarray) -> Contents:
    return {name: torch.tensor(array) for name, array in arrays.items()}


def _array(tensor: torch.Tensor, *shape: int, dtype: torch.dtype = torch.float64) -> np.ndarray:
    if tensor.shape != shape:
        raise ValueError("its sites, pattern and parameters differ in size")
    if not tensor.isfinite().all():
        raise ValueError("some of its numbers are not finite")
    return tensor.to(dtype).numpy()


def _indices(tensor: torch.Tensor, dim: int) -> np.ndarray:
    if tensor.dim() != 1 or tensor.is_floating_point() or ((tensor < 0) | (tensor >= dim)).any():
        raise ValueError("it names coordinates that its sites do not have")
    return tensor.long().numpy()
