"""A short tape as a torch function and as plain data, so that it outlives the model."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch

from ..compile.rolling import roll
from ..tape import ID, Ops, at, computed_operands, is_constant, spell

_FUNCTIONS: dict[str, Callable[..., torch.Tensor]] = {
    **{name: getattr(torch, name) for name in "exp expm1 log log1p tanh sin cos sqrt abs".split()},
    **{name: getattr(torch, name) for name in "sign floor reciprocal sigmoid atan".split()},
    **{name: getattr(torch, name) for name in "lgamma erf erfc".split()},
    "softplus": lambda x: torch.logaddexp(x, torch.zeros_like(x)),
    "less": lambda a, b: (a < b).double(),
    "at_most": lambda a, b: (a <= b).double(),
    "equal": lambda a, b: (a == b).double(),
    "ceiling": lambda a, b: torch.maximum(a, b).detach(),
    "select": lambda mask, a, b: torch.where(mask != 0, a, b),
    "fma": lambda a, b, c: torch.addcmul(c, a, b),
    "disguise": lambda x: x,
}


class Formula:
    """Some elements of a tape, as a function of its first ``dim`` inputs."""

    def __init__(self, tape: Ops, outputs: np.ndarray, dim: int) -> None:
        self._tape, self._outputs, self.dim = tape, outputs, dim
        #: The elements that one point computes.
        self.size = tape.size

    @classmethod
    def extract(cls, tape: Ops, outputs: np.ndarray, dim: int) -> "Formula | None":
        """``None`` if the elements need further inputs, or an operation that is left to torch."""
        rolled, short = roll(tape, np.zeros(()), outputs), Ops()
        for op in rolled.ops:
            short.append(op.kind, op.size, op.count, computed_operands(op), op.detail)
        if any(op.kind == "foreign" for op in short.ops):
            return None
        if (inputs := short.ops[0].size) > dim:
            read = (spell(x, 1) for op in short.ops for x in op.operands if not is_constant(x))
            if any(((dim <= x) & (x < inputs)).any() for x in read):
                return None
        return cls(short, rolled.watched, dim)

    def __call__(self, x: torch.Tensor) -> torch.Tensor:
        """In float64, along the last dimension."""
        values, batch = [x.double()], x.shape[:-1]
        for op, readers in zip(self._tape.ops[1:], self._readers):
            operands = [read(values) for read in readers]
            if op.kind == "sum":
                rows = torch.from_numpy(spell(op.detail, op.count).astype(np.int64))
                terms = operands[0].expand(*batch, op.count)
                values.append(terms.new_zeros(*batch, op.size).index_add(-1, rows, terms))
            else:
                values.append(_FUNCTIONS[op.kind](*operands).expand(*batch, op.size))
        return self._readers[-1][0](values)

    def matrix(self) -> sp.csr_array | None:
        """The Jacobian, if it is constant."""
        ops = self._tape.ops
        rows = sp.csr_array(sp.eye(ops[0].size, self.dim))
        for op in ops[1:]:
            a, b, c = (*op.operands, 1.0, 0.0)[:3]
            if op.kind not in ("fma", "sum", "disguise") or not (is_constant(a) or is_constant(b)):
                return None
            own = sp.csr_array((op.count, self.dim))
            for x, factor in ((a, b), (b, a), (c, 1.0)):
                if not is_constant(x):
                    own = own + rows[spell(x, op.count)].multiply(np.reshape(factor, (-1, 1)))
            if op.kind == "sum":
                places = spell(op.detail, op.count), np.arange(op.count)
                own = sp.csr_array((np.ones(op.count), places), (op.size, op.count)) @ own
            rows = sp.csr_array(sp.vstack([rows, own]))
        return rows[self._outputs]

    def encode(self) -> dict[str, Any]:
        ops = [
            [op.kind, op.size, op.count, *map(_plain, (op.detail, *op.operands))]
            for op in self._tape.ops
        ]
        return {"operations": ops, "outputs": torch.tensor(self._outputs)}

    @classmethod
    def decode(cls, contents: dict[str, Any], dim: int) -> "Formula":
        """Torch checks every index when the formula is first called."""
        tape = Ops()
        for kind, size, count, *rest in contents["operations"]:
            detail, *operands = map(_operand, rest)
            tape.append(str(kind), int(size), int(count), tuple(operands), detail)
        return cls(tape, _operand(contents["outputs"]), dim)

    def __reduce__(self) -> tuple[Any, ...]:
        return Formula.decode, (self.encode(), self.dim)

    @cached_property
    def _readers(self) -> list[list[Callable[[list[torch.Tensor]], torch.Tensor]]]:
        operands = [*(op.operands for op in self._tape.ops[1:]), (self._outputs,)]
        with torch.inference_mode(False):
            return [list(map(self._reader, some)) for some in operands]

    def _reader(self, operand: Any) -> Callable[[list[torch.Tensor]], torch.Tensor]:
        if is_constant(operand):
            constant = torch.tensor(operand, dtype=torch.float64)
            return lambda values: constant
        ops, owners = self._tape.ops, sorted(self._tape.owners(operand))
        operand = range(operand, operand + 1) if type(operand) is int else operand
        if len(owners) == 1 and type(operand) is range and operand.step > 0:
            k, start = owners[0], ops[owners[0]].start
            piece = at(range(operand.start - start, operand.stop - start, operand.step))
            return lambda values: values[k][..., piece]
        ids, starts = spell(operand, 1), np.array([ops[k].start for k in owners])
        offsets = np.cumsum([0] + [ops[k].size if k else self.dim for k in owners])
        which = np.searchsorted(starts, ids, "right") - 1
        index = torch.from_numpy(ids - starts[which] + offsets[which])
        if len(owners) == 1:
            return lambda values: values[owners[0]].index_select(-1, index)
        return lambda values: torch.cat([values[k] for k in owners], -1).index_select(-1, index)


def _plain(operand: Any) -> Any:
    if type(operand) is range:
        return [operand.start, operand.stop, operand.step]
    return torch.tensor(operand) if type(operand) is np.ndarray else operand


def _operand(plain: Any) -> Any:
    if isinstance(plain, torch.Tensor):
        return plain.numpy().astype(float if plain.is_floating_point() else ID)
    return range(*plain) if isinstance(plain, list) else plain
