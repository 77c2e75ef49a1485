"""The map between the coordinates in which a Gaussian is fitted and the model's own."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch

from ...linalg.gaussian import chunks
from .chains import SUMS
from .formulas import Formula

_SAME = 1e-9  # two maps that differ by less at a random point differ only in their rounding


class Substitution(NamedTuple):
    """Replaces some coordinates. Each new one takes the place of the one that it stands in for."""

    kind: str
    #: Chain after chain, with the place of each in its chain.
    coordinates: np.ndarray
    ranks: np.ndarray
    #: From the new coordinates to those replaced, and then the log Jacobian.
    undo: Formula
    #: From the old coordinates to the terms whose running sums are the new ones.
    terms: Formula


class CoordinateChange:
    """A bijection of the unconstrained latents. Points lie along the last dimension.

    :param substitutions: starting from the model's own coordinates.
    """

    def __init__(self, substitutions: Sequence[Substitution]) -> None:
        self.substitutions, self.dim = tuple(substitutions), substitutions[0].undo.dim
        #: A mask of the coordinates that differ.
        self.changed = np.zeros(self.dim, bool)
        for step in substitutions:
            self.changed[step.coordinates] = True

    def push(self, points: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """The model's own coordinates and the log Jacobian, in float64."""
        points, volume = points.double(), torch.zeros((), dtype=torch.float64)
        for step in reversed(self.substitutions):
            found = step.undo(points)
            points = _put(points, step.coordinates, found[..., :-1])
            volume = volume + found[..., -1]
        return points, volume

    def pull(self, points: torch.Tensor) -> torch.Tensor:
        """The inverse of :meth:`push`."""
        points = points.double()
        for step in self.substitutions:
            points = _put(points, step.coordinates, _running_sums(step.terms(points), step.ranks))
        return points

    def as_parameter(self, loc: np.ndarray) -> np.ndarray:
        """A mean as a guide holds it: with each sum's terms in place of its partial sums.

        No data pin a partial sum down, so an optimiser would take long to move one.
        """
        loc = loc.copy()
        for kind, own, ranks, *_ in reversed(self.substitutions):
            if kind == SUMS:
                loc[own] -= np.roll(loc[own], 1) * (ranks > 0)
        return loc

    def from_parameter(self, loc: torch.Tensor) -> torch.Tensor:
        for kind, own, ranks, *_ in self.substitutions:
            if kind == SUMS:
                loc = _put(loc, own, _running_sums(loc[torch.from_numpy(own).long()], ranks))
        return loc

    def to_model(self, points: np.ndarray) -> np.ndarray:
        """As :meth:`push`. Further coordinates, the model's parameters, are passed on."""
        out = np.array(points, float, order="C")
        rows = out.reshape(-1, out.shape[-1])[:, : self.dim]
        for some in chunks(len(rows), 4 * max(step.undo.size for step in self.substitutions)):
            rows[some] = self.push(torch.from_numpy(rows[some]))[0].numpy()
        return out

    def from_model(self, point: np.ndarray) -> np.ndarray:
        out = np.array(point, float)
        out[..., : self.dim] = self.pull(torch.from_numpy(out[..., : self.dim])).numpy()
        return out

    @cached_property
    def matrix(self) -> sp.csr_array | None:
        """The Jacobian of :meth:`push`, if that is affine."""
        whole = sp.csr_array(sp.eye(self.dim))
        for step in reversed(self.substitutions):
            if (own := step.undo.matrix()) is None:
                return None
            rows = np.arange(self.dim)
            rows[step.coordinates] = self.dim + np.arange(len(step.coordinates))
            whole = sp.csr_array(sp.vstack([whole, own @ whole]))[rows]
        return whole

    def is_like(self, other: "CoordinateChange | None") -> bool:
        """Whether the two replace the same coordinates in the same order, whatever by."""
        if other is None or len(other.substitutions) != len(self.substitutions):
            return False
        pairs = zip(self.substitutions, other.substitutions)
        return all(np.array_equal(a[1:3], b[1:3]) for a, b in pairs)

    def is_same(self, other: "CoordinateChange | None") -> bool:
        if other is None or other is self or not self.is_like(other):
            return other is self
        point = np.random.default_rng(0).normal(0, 0.5, self.dim)
        return np.allclose(self.to_model(point), other.to_model(point), _SAME, _SAME, True)

    def encode(self) -> list[dict[str, Any]]:
        return [
            {"kind": kind, "coordinates": torch.tensor(own), "ranks": torch.tensor(ranks)}
            | {"undo": undo.encode(), "terms": terms.encode()}
            for kind, own, ranks, undo, terms in self.substitutions
        ]

    @classmethod
    def decode(cls, contents: list[dict[str, Any]], dim: int) -> "CoordinateChange":
        return cls(
            [
                Substitution(
                    str(step["kind"]),
                    *(step[name].long().numpy() for name in ("coordinates", "ranks")),
                    *(Formula.decode(step[name], dim) for name in ("undo", "terms")),
                )
                for step in contents
            ]
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return CoordinateChange.decode, (self.encode(), self.dim)

    def __deepcopy__(self, memo: dict) -> "CoordinateChange":
        return self


def to_model(change: CoordinateChange | None, points: np.ndarray) -> np.ndarray:
    return points if change is None else change.to_model(points)


def from_model(change: CoordinateChange | None, point: np.ndarray) -> np.ndarray:
    return point if change is None else change.from_model(point)


def _running_sums(terms: torch.Tensor, ranks: np.ndarray) -> torch.Tensor:
    """Within each chain."""
    if not ranks.any():
        return terms
    sums, heads = terms.cumsum(-1), torch.from_numpy(np.arange(len(ranks)) - ranks)
    return sums - (sums - terms).index_select(-1, heads)


def _put(points: torch.Tensor, coordinates: np.ndarray, values: torch.Tensor) -> torch.Tensor:
    return points.index_copy(-1, torch.from_numpy(coordinates).long(), values)
