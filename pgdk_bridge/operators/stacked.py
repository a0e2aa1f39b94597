"""Several operators of one image, with their data laid end to end."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from math import prod

import numpy as np

from ..core import arrays
from ..core.arrays import Array
from ..core.checks import same_grid
from ..core.errors import InputError
from .base import Index, Operator
from .composition import apply_to_stack, common_frames
from .weights import MAX_STORED_WEIGHTS


class Stacked(Operator):
    """The flattened outputs of `members`, one after another. Subsets are made of whole members."""

    def __init__(self, members: Sequence[Operator]) -> None:
        first = members[0]
        for member in members:
            if not same_grid(member.in_shape, first.in_shape):
                raise InputError(f"the operators of a sequence must take one image shape, found {first!r}, {member!r}")
        self._operators = list(members)
        self._spans = end_to_end([prod(member.out_shape) for member in members])
        self.in_shape = first.in_shape
        self.out_shape = (self._spans[-1].stop,)
        self.grid = first.grid
        self.provider = first.provider
        self.n_frames, self.frame_numbers = common_frames(members)

    def subset(self, i: int, n: int) -> tuple[Operator, Index]:
        """See `Operator.subset`."""
        self._check_subset(i, n)
        if n == 1:
            return self, (slice(None),)
        spans = tuple(self._spans[i::n])
        index = spans if len(spans) == 1 else (np.r_[spans],)
        return self._rebuilt(self._operators[i::n]), index

    def _members(self) -> Sequence[Operator]:
        return self._operators

    def _computes_on(self, x: Array) -> bool:
        return True

    def _forward(self, x: Array) -> Array:
        outputs = [_flat_frames(apply_to_stack(member, x, member.in_shape)) for member in self._operators]
        return arrays.namespace(x).concat(outputs)

    def _adjoint(self, y: Array) -> Array:
        return sum(
            _flat_frames(apply_to_stack(member.adjoint, y[span, :], member.out_shape))
            for member, span in zip(self._operators, self._spans, strict=True)
        )

    def _most_subsets(self) -> int:
        return len(self._operators)

    def _weights_to_store(self) -> int:
        return sum(member.weights_to_store() for member in self._operators)

    def _stores_weights(self) -> bool:
        return self.weights_to_store() <= MAX_STORED_WEIGHTS

    def _for_many_frames(self) -> Operator:
        if not self._stores_weights():
            return self
        return self._rebuilt([member.for_many_frames() for member in self._operators])

    def _for_frames(self, frames: np.ndarray) -> Operator:
        return self._rebuilt([member.for_frames(frames) for member in self._operators])

    def _rebuilt(self, members: Sequence[Operator]) -> Operator:
        stacked = Stacked(members)
        stacked.grid = self.grid  # as_operator may have given the whole a grid that its members lack
        return stacked


def end_to_end(lengths: Sequence[int]) -> list[slice]:
    """Where pieces of these lengths lie when each follows the one before."""
    return [slice(start, stop) for start, stop in pairwise(accumulate(lengths, initial=0))]


def _flat_frames(stack: Array) -> Array:
    return arrays.namespace(stack).reshape(stack, (-1, stack.shape[-1]))
