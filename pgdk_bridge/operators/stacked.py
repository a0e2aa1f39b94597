"""Several operators of one image, with their data laid end to end."""

from collections.abc import Sequence
from math import prod

import numpy as np

from ..core import arrays
from ..core.arrays import Array
from ..core.checks import same_grid
from ..core.errors import InputError
from .base import Index, Operator
from .weights import MAX_STORED_WEIGHTS


class Stacked(Operator):
    """The flattened outputs of `members`, one after another. Subsets are made of whole members."""

    def __init__(self, members: Sequence[Operator]) -> None:
        self._members, first = list(members), members[0]
        for member in members:
            if not same_grid(member.in_shape, first.in_shape):
                raise InputError(f"the operators of a sequence must take one image shape, found {first!r}, {member!r}")
        self._edges = np.cumsum([0, *(prod(member.out_shape) for member in members)]).tolist()
        self.in_shape, self.out_shape = first.in_shape, (self._edges[-1],)
        self.grid, self.provider = first.grid, first.provider

    def _computes_on(self, x: Array) -> bool:
        return True

    def _forward(self, x: Array) -> Array:
        xp, n_frames = arrays.namespace(x), x.shape[-1]
        outputs = (member(xp.reshape(x, (*member.in_shape, n_frames))) for member in self._members)
        return xp.concat([xp.reshape(y, (-1, n_frames)) for y in outputs])

    def _adjoint(self, y: Array) -> Array:
        xp, n_frames = arrays.namespace(y), y.shape[-1]
        return sum(
            xp.reshape(member.adjoint(xp.reshape(y[first:stop, :], (*member.out_shape, n_frames))), (-1, n_frames))
            for member, first, stop in zip(self._members, self._edges, self._edges[1:], strict=False)
        )

    def _most_subsets(self) -> int:
        return len(self._members)

    def subset(self, i: int, n: int) -> tuple[Operator, Index]:
        self._check_subset(i, n)
        if n == 1:
            return self, (slice(None),)
        chosen = range(i, len(self._members), n)
        spans = tuple(slice(self._edges[k], self._edges[k + 1]) for k in chosen)
        return Stacked([self._members[k] for k in chosen]), spans if len(spans) == 1 else (np.r_[spans],)

    def _weights_to_store(self) -> int:
        return sum(member._weights_to_store() for member in self._members)

    def _for_many_frames(self) -> Operator:
        if self._weights_to_store() > MAX_STORED_WEIGHTS:
            return self
        return Stacked([member._for_many_frames() for member in self._members])
