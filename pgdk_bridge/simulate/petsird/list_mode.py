"""A simulated scan as PETSIRD list mode. The format's own package writes it, and nothing of our reader is used."""

from collections.abc import Iterator
from contextlib import ExitStack
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import petsird

from ...core.progress import start_task
from ..monte_carlo.acquisition import MonteCarloScan, Stream
from ..monte_carlo.photons import FIRST, SECOND, TIME_DIFFERENCE
from .header import crystals_of_modules, header_of, tof_edges

_BLOCK_MS = 1000


def write_list_mode(simulation: MonteCarloScan, path: Path, unscattered_path: Path | None = None) -> None:
    """Draw a TOF scan, and write it with its delays and dead time. A second file gets all but the scattered events."""
    frames = simulation.phantom.frames
    advance = start_task("Tracing photons", frames.duration.sum())
    header = header_of(simulation)
    with ExitStack() as stack:
        writers = {}
        for own_path in filter(None, (path, unscattered_path)):
            file = stack.enter_context(own_path.open("wb"))
            writers[own_path] = stack.enter_context(petsird.BinaryPETSIRDWriter(file))
            writers[own_path].write_header(header)
        for frame, duration in enumerate(frames.duration):
            stream = simulation.stream(frame, simulation.events(frame))
            for own_path, writer in writers.items():
                own_stream = stream if own_path == path else stream.unscattered()
                writer.write_time_blocks(_blocks(simulation, frame, own_stream))
            advance(duration)


def _blocks(simulation: MonteCarloScan, frame: int, stream: Stream) -> Iterator[Any]:
    frames = simulation.phantom.frames
    start_ms = round(1000 * frames.start[frame])
    end_ms = round(1000 * frames.end[frame])
    yield _dead_time_block(simulation, frame, petsird.TimeInterval(start=start_ms, stop=end_ms))
    edges_ms = [*range(start_ms, end_ms, _BLOCK_MS), end_ms]
    cuts = np.searchsorted(1000 * stream.times, edges_ms[1:-1])
    contents = zip(np.split(_encoded(simulation, stream.pairs), cuts), np.split(stream.is_prompt, cuts), strict=True)
    for (start, stop), (events, is_prompt) in zip(pairwise(edges_ms), contents, strict=True):
        block = petsird.EventTimeBlock(
            time_interval=petsird.TimeInterval(start=start, stop=stop),
            prompt_events=[[_as_objects(events[is_prompt])]],
            delayed_events=[[_as_objects(events[~is_prompt])]],
        )
        yield petsird.TimeBlock.EventTimeBlock(block)


def _encoded(simulation: MonteCarloScan, pairs: np.ndarray) -> np.ndarray:
    """Each event's two detection bins, the higher one first, and its TOF bin."""
    bin_of_crystal = np.argsort(crystals_of_modules(simulation.scanner).ravel())
    first = bin_of_crystal[pairs[:, FIRST]]
    second = bin_of_crystal[pairs[:, SECOND]]
    time_difference = np.where(first >= second, 1, -1) * pairs[:, TIME_DIFFERENCE]
    tof_bin = np.searchsorted(tof_edges(simulation.physics), time_difference) - 1
    return np.column_stack([np.maximum(first, second), np.minimum(first, second), tof_bin])


def _as_objects(events: np.ndarray) -> list[Any]:
    return [petsird.CoincidenceEvent(detection_bins=[a, b], tof_idx=tof_bin) for a, b, tof_bin in events.tolist()]


def _dead_time_block(simulation: MonteCarloScan, frame: int, interval: Any) -> Any:
    """All losses are those of single crystals, which are all alike."""
    crystals = crystals_of_modules(simulation.scanner)
    singles = np.full(crystals.size, simulation.dead_time_factors[frame] ** -0.5, np.float32)
    module_pairs = np.empty(1, object)
    module_pairs[0] = [[1.0] * (module + 1) for module in range(len(crystals))]
    alive = petsird.AliveTimeFractions(
        singles_alive_time_fractions=[singles], module_pair_alive_time_fractions=[[module_pairs]]
    )
    block = petsird.DeadTimeTimeBlock(time_interval=interval, alive_time_fractions=alive)
    return petsird.TimeBlock.DeadTimeTimeBlock(block)
