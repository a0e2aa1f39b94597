"""The time, memory and disk that an hour of mMR list mode takes.

    python benchmarks/mmr_long_scan.py [--events 1e9] [--frames 6x10,6x30,8x120,8x300]

It writes the events of an evenly filled cylinder the size of a head, with randoms, into the temporary folder: 4 bytes
each. Then it counts them, loads them, and makes one pass of OSEM through the last frame. Times are CPU times.
"""

import argparse
import resource
import shutil
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import pgdk_bridge as pb
from pgdk_bridge.recon.execution.engine import Engine
from pgdk_bridge.recon.forward_model import ForwardModel
from pgdk_bridge.scanners.mmr.geometry import layout_of
from pgdk_bridge.scanners.mmr.header import open_list_mode
from pgdk_bridge.scanners.mmr.options import MmrAssumptions
from pgdk_bridge.workflow.info import describe

SECONDS = 3600
HEAD_RADIUS = 90.0
RANDOMS_SHARE = 0.15  # of all events, and as many delays
SUBSETS = 16
HEADER = "!INTERFILE:=\n!originating system:=2008\ndata format:=CoincidenceList\nisotope name:=F-18\n"


def write_scan(path: Path, n_events: float) -> None:
    path.touch()
    Path(f"{path}.hdr").write_text(HEADER, "utf-8")
    layout = layout_of(open_list_mode(path)[0], MmrAssumptions())
    rng = np.random.default_rng(0)
    (ax, ay), (bx, by) = layout.ends.transpose(0, 2, 1)
    distance = np.abs(ax * by - ay * bx) / layout.lengths
    is_live = layout.scanner.has_crystal[layout.crystals].all(0)
    chord = is_live * np.sqrt(np.maximum(HEAD_RADIUS**2 - distance.astype(float) ** 2, 0))
    randoms = RANDOMS_SHARE * is_live / is_live.sum()
    chances = np.concatenate([randoms, randoms + (1 - 2 * RANDOMS_SHARE) * chord / chord.sum()])
    is_prompt, line = np.divmod(rng.choice(len(chances), 1 << 22, p=chances), layout.n_lines)
    in_first_plane = (is_prompt << 30 | line).astype(np.uint32)
    per_tick = round(n_events / SECONDS / 1000)
    with path.open("wb") as file:
        for second in range(SECONDS):
            words = rng.integers(layout.n_planes, size=(1000, per_tick + 1), dtype=np.uint32) * layout.n_lines
            first = rng.integers(len(in_first_plane) - words.size)
            words += in_first_plane[first : first + words.size].reshape(words.shape)
            words[:, 0] = 0b100 << 29 | 1000 * second + np.arange(1000)
            words.astype("<u4").tofile(file)
        file.write((0b100 << 29 | 1000 * SECONDS).to_bytes(4, "little"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--events", type=float, default=1e9)
    parser.add_argument("--frames", default="6x10,6x30,8x120,8x300")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pb.InputWarning)

    def report(step: str, started: float) -> None:
        peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(f"{step}: {time.process_time() - started:.0f} s; peak memory so far {peak_gb:.2f} GB", flush=True)

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "hour.l"
        write_scan(path, arguments.events)
        started = time.process_time()
        facts = describe(path)
        report(f"Counting {facts['prompts']} prompts and {facts['delays']} delays", started)
        started = time.process_time()
        free = shutil.disk_usage(folder).free
        scan = pb.load(path, frames=arguments.frames)
        report(f"Loading {scan}, with {(free - shutil.disk_usage(folder).free) / 1e9:.1f} GB on disk", started)
        last = np.array([len(scan.frames) - 1])
        for step in ("The subsets' sensitivities and one pass of OSEM", "One more pass of OSEM"):
            started = time.process_time()
            Engine(SUBSETS).images(step, ForwardModel(scan), SUBSETS, frames=last)
            report(f"{step} through {scan.frame_counts[-1]:.3g} prompts", started)


if __name__ == "__main__":
    main()
