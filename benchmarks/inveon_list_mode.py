"""How fast list mode is decoded and framed, and that memory does not grow with the file.

    python benchmarks/inveon_list_mode.py

The larger file takes 1.5 GB in the temporary folder. Files are read from the page cache, on one thread.
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from pgdk_bridge import Frames
from pgdk_bridge.scanners.inveon import write
from pgdk_bridge.scanners.inveon.files import open_file
from pgdk_bridge.scanners.inveon.options import Assumptions
from pgdk_bridge.scanners.inveon.packets import TICKS_PER_SECOND, PacketStream

SECONDS_PER_PIECE, PACKETS_PER_PIECE = 50, 1_000_000  # a quarter are time tags, at random places


def write_file(path, n_pieces):
    rng, n_tags = np.random.default_rng(0), SECONDS_PER_PIECE * TICKS_PER_SECOND
    position, ring = rng.integers(320, size=PACKETS_PER_PIECE), rng.integers(80, size=(2, PACKETS_PER_PIECE))
    across = (position + 160 + rng.integers(-60, 61, PACKETS_PER_PIECE)) % 320
    packets = write.coincidence_packets(320 * ring[0] + position, 320 * ring[1] + across, rng.random(len(across)) < 0.9)
    tags = np.sort(rng.choice(PACKETS_PER_PIECE, n_tags, replace=False))
    with path.open("wb") as file:
        for piece in range(n_pieces):
            packets[tags] = write.time_packets(piece * n_tags + np.arange(n_tags))
            file.write(write.packet_bytes(packets))
    write.write_header(path, {"model": 5000, "file_type": 1})


def measure(path):
    file = open_file(path, Assumptions())
    frames = Frames.parse(f"{file.n_packets // PACKETS_PER_PIECE}x{SECONDS_PER_PIECE}")
    jobs = {
        "decoding": lambda: sum(len(chunk.tick) for chunk in PacketStream(path)),
        "decoding, binning and sorting": lambda: sum(
            len(prompts.keys) for prompts, _ in file.framed(frames, file.layout)
        ),
    }
    print(f"{file.n_packets / 1e6:.0f} million packets")
    for name, job in jobs.items():
        seconds = []
        for _ in range(3):
            start = time.perf_counter(), time.process_time()
            job()
            seconds.append((time.perf_counter() - start[0], time.process_time() - start[1]))
        wall, cpu = file.n_packets / np.min(seconds, 0) / 1e6
        print(f"  {name}: {wall:.0f} million packets a second ({cpu:.0f} per second of CPU)")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    print(f"  peak memory of the process: {peak:.0f} MB")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        measure(Path(sys.argv[1]))
    else:
        with tempfile.TemporaryDirectory() as folder:
            for pieces in (1, 25, 250):  # the first run only fills Numba's cache
                write_file(Path(folder) / "scan.lst", pieces)
                command = [sys.executable, __file__, f"{folder}/scan.lst"]
                subprocess.run(command, check=True, stdout=subprocess.DEVNULL if pieces == 1 else None)
