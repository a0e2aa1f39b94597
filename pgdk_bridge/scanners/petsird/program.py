"""From the type of a time block to the program by which the compiled decoder reads it."""

from collections.abc import Callable
from math import prod

import numpy as np

from ...compiled import yardl
from .layout import BED, DEAD_TIME, EVENTS, GANTRY, without_optional
from .schema import Choice, Node, Record, Repeated, Text, Varint, fixed_dtype, unknown_layout

_TIMED_BLOCKS = (EVENTS, DEAD_TIME, BED, GANTRY)
_IS_PROMPT = {"promptEvents": 1, "delayedEvents": 0}
_TIME_COLUMN = {"start": yardl.START, "stop": yardl.STOP}
VARINTS_PER_EVENT = 3


def block_program(block: Choice) -> tuple[np.ndarray, tuple[int, int, int]]:
    """The steps that read one checked time block, and the columns of an event with its two bins and its TOF index."""
    writer = _Writer()
    writer.choice(block, is_block=True)
    writer.add(yardl.END_BLOCK)
    if len(writer.event_fields) > 1:
        raise unknown_layout("prompts and delays have their fields in different orders")
    has_tof_first = writer.event_fields.pop()[0] == "tofIdx"
    return np.array(writer.steps, np.int64), (1, 2, 0) if has_tof_first else (0, 1, 2)


class _Writer:
    def __init__(self) -> None:
        self.steps: list[list[int]] = []
        self.event_fields: set[tuple[str, ...]] = set()

    def add(self, operation: int, a: int = 0) -> list[int]:
        """Append a step, and return it, so that a jump can get its target later."""
        self.steps.append([operation, a])
        return self.steps[-1]

    def choice(self, node: Choice, *, is_block: bool = False, is_prompt: int | None = None) -> None:
        self.add(yardl.CHOOSE, len(node.cases))
        entries = [self.add(yardl.JUMP) for _ in node.cases]
        exits = []
        for kind, (entry, name, case) in enumerate(zip(entries, node.names, node.cases, strict=True)):
            entry[1] = len(self.steps)
            if is_block:
                self.add(yardl.NOTE_KIND, kind)
            if is_block and name in _TIMED_BLOCKS and isinstance(case, Record):
                self._timed_block(case, has_events=name == EVENTS)
            elif case is not None and is_prompt is not None:
                self._events(case, is_prompt)
            elif case is not None:
                self._skip(case)
            exits.append(self.add(yardl.JUMP))
        for step in exits:
            step[1] = len(self.steps)

    def _timed_block(self, block: Record, *, has_events: bool) -> None:
        for name, field in block.fields.items():
            if name == "timeInterval" and isinstance(field, Record):
                self._interval(field)
            elif has_events and name in _IS_PROMPT:
                self._events(field, _IS_PROMPT[name])
            else:
                self._skip(field)

    def _interval(self, interval: Record) -> None:
        for name, field in interval.fields.items():
            if name in _TIME_COLUMN:
                self.add(yardl.READ_TIME, _TIME_COLUMN[name])
            else:
                self._skip(field)

    def _events(self, node: Node, is_prompt: int) -> None:
        """Lists of events, by the module types of their first and second detections."""
        if isinstance(node, Choice) and without_optional(node) is not node:
            self.choice(node, is_prompt=is_prompt)
            return
        assert isinstance(node, Repeated)
        self.add(yardl.READ_COUNT, 1)
        if isinstance(node.items, Record):
            self.event_fields.add(tuple(node.items.fields))
            if len(node.items.fields) != 2:
                raise unknown_layout("an event has other fields than detectionBins and tofIdx")
            self.add(yardl.READ_EVENTS, is_prompt)
            return
        self._loop(lambda: self._events(node.items, is_prompt))

    def _skip(self, node: Node) -> None:
        if (dtype := fixed_dtype(node)) is not None:
            self.add(yardl.SKIP_BYTES, dtype.itemsize)
        elif isinstance(node, Varint):
            self.add(yardl.SKIP_VARINT)
        elif isinstance(node, Text):
            self.add(yardl.READ_COUNT, 1)
            self.add(yardl.SKIP_ITEMS, 1)
        elif isinstance(node, Record):
            for field in node.fields.values():
                self._skip(field)
        elif isinstance(node, Choice):
            self.choice(node)
        elif isinstance(node, Repeated):
            self._skip_repeated(node)

    def _skip_repeated(self, node: Repeated) -> None:
        if node.shape is not None:
            self.add(yardl.SET_COUNT, prod(node.shape))
        else:
            self.add(yardl.READ_COUNT, node.rank or yardl.ANY_RANK)
        if (dtype := fixed_dtype(node.items)) is not None:
            self.add(yardl.SKIP_ITEMS, dtype.itemsize)
        else:
            self._loop(lambda: self._skip(node.items))

    def _loop(self, add_body: Callable[[], None]) -> None:
        loop = self.add(yardl.LOOP)
        first_step = len(self.steps)
        add_body()
        self.add(yardl.REPEAT, first_step)
        loop[1] = len(self.steps)
