"""What a saved file says of the model's arguments, and the check of a model against that."""

import inspect
import re
from typing import Any

import numpy as np
import torch

from ...errors import name_sites
from ...model.bound import BoundModel
from ...model.prototype import Prototype, init_to_centre
from ...model.running import Call
from ...model.state.parameters import ReadParameters
from ...seeds import seeded
from ...upstream.of_pyro import private_store

DTYPES = {str(t): t for t in (torch.float32, torch.float64, torch.int64, torch.int32, torch.bool)}
_MOST_ITEMS = 100  # a longer list is the data themselves, which a file must not hold


def outline_of(value: Any) -> Any:
    """The arguments with only the shapes of their tensors; ``None`` if some cannot be described."""
    if isinstance(value, torch.Tensor) and str(value.dtype) in DTYPES:
        return ["tensor", list(value.shape), str(value.dtype)]
    if type(value) in (int, bool, str, type(None)):
        return ["plain", value]
    if isinstance(value, np.generic):
        return outline_of(value.item())
    if type(value) is float:
        return ["plain", 1.0]
    if type(value) in (list, tuple, dict) and len(value) <= _MOST_ITEMS:
        items = [outline_of(item) for item in (value.items() if type(value) is dict else value)]
        return [type(value).__name__, items] if all(items) else None
    return None


def fill_in(outline: list) -> Any:
    kind, content, *rest = outline
    if kind == "tensor":
        return torch.zeros((), dtype=DTYPES[rest[0]]).expand(content)
    if kind == "plain":
        return content
    return {"list": list, "tuple": tuple, "dict": dict}[kind](map(fill_in, content))


def check_without_data(bound: BoundModel, stand_ins: Any) -> dict[str, torch.Tensor]:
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
