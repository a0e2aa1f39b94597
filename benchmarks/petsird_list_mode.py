"""How fast PETSIRD is decoded, against the official reader, and that memory does not grow with the file.

    python benchmarks/petsird_list_mode.py

It needs the extra `petsird`, whose writer makes 0.2 s of a scanner with 28,800 crystals. Longer files repeat those
bytes; the largest and its frames take 1.6 GB in the temporary folder. They are read from the page cache, on one thread.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from timing import peak_gb

N_MODULES = 36
CRYSTALS_PER_MODULE = (10, 80)
N_TOF_BINS = 33
N_BLOCKS = 200
EVENTS_PER_BLOCK = 500  # of 1 ms; a fifth are delays


def header_of(petsird):
    def transform(angle, shift):
        cos, sin = np.cos(angle), np.sin(angle)
        turn = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
        return petsird.RigidTransformation(matrix=np.float32(np.column_stack([turn, turn @ shift])))

    corners = [petsird.Coordinate(c=np.float32(corner) * np.float32([20, 4, 4])) for corner in np.ndindex(2, 2, 2)]
    crystals = petsird.ReplicatedBoxSolidVolume(
        object=petsird.BoxSolidVolume(shape=petsird.BoxShape(corners=corners)),
        transforms=[transform(0, [0, 4 * y - 20, 4 * z - 160]) for y, z in np.ndindex(CRYSTALS_PER_MODULE)],
    )
    modules = petsird.ReplicatedDetectorModule(
        object=petsird.DetectorModule(detecting_elements=crystals),
        transforms=[transform(2 * np.pi * module / N_MODULES, [230, 0, 0]) for module in range(N_MODULES)],
    )
    scanner = petsird.ScannerInformation(
        scanner_geometry=petsird.ScannerGeometry(replicated_modules=[modules]),
        tof_bin_edges=[[petsird.BinEdges(edges=np.linspace(-330, 330, N_TOF_BINS + 1, dtype=np.float32))]],
        tof_resolution=[[45.0]],
    )
    return petsird.Header(scanner=scanner)


def write_official(petsird, path, n_blocks):
    rng = np.random.default_rng(0)

    def events(count):
        bins = np.sort(rng.integers(N_MODULES * np.prod(CRYSTALS_PER_MODULE), size=(count, 2)))[:, ::-1].tolist()
        indices = rng.integers(N_TOF_BINS, size=count).tolist()
        return [[[petsird.CoincidenceEvent(detection_bins=b, tof_idx=i) for b, i in zip(bins, indices, strict=True)]]]

    def block(start):
        return petsird.EventTimeBlock(
            time_interval=petsird.TimeInterval(start=start, stop=start + 1),
            prompt_events=events(EVENTS_PER_BLOCK * 4 // 5),
            delayed_events=events(EVENTS_PER_BLOCK // 5),
        )

    with petsird.BinaryPETSIRDWriter(str(path)) as writer:
        writer.write_header(header_of(petsird))
        writer.write_time_blocks(petsird.TimeBlock.EventTimeBlock(block(start)) for start in range(n_blocks))
    return path.read_bytes()[:-1]  # without the 0 that ends the blocks


def official_rate(petsird, path):
    with petsird.BinaryPETSIRDReader(str(path)) as reader:
        reader.read_header()
        start = time.process_time()
        n_blocks = sum(1 for _ in reader.read_time_blocks())
        return n_blocks * EVENTS_PER_BLOCK / (time.process_time() - start)


def measure(path, official):
    from pgdk_bridge import Frames
    from pgdk_bridge.scanners.pairs.counts import PairCounts
    from pgdk_bridge.scanners.pairs.lors import CrystalPairs
    from pgdk_bridge.scanners.pairs.tof import TofBins
    from pgdk_bridge.scanners.petsird.detectors import Detectors, tof_of_types
    from pgdk_bridge.scanners.petsird.efficiencies import StoredEfficiencies
    from pgdk_bridge.scanners.petsird.events import framed_events
    from pgdk_bridge.scanners.petsird.file import PetsirdFile

    def report(name, job, repeats):
        seconds = []
        for _ in range(repeats):
            start = time.perf_counter(), time.process_time()
            job()
            seconds.append((time.perf_counter() - start[0], time.process_time() - start[1]))
        wall, cpu = n_events / np.min(seconds, 0)
        print(
            f"  {name}: {wall / 1e6:.1f} million events a second ({cpu / 1e6:.1f} per second of CPU, "
            f"{cpu / official:.0f} times the official reader); peak memory so far {peak_gb() * 1000:.0f} MB"
        )

    def decode():
        return sum(len(chunk.tof_index) for chunk in file.chunks())

    def frame():
        scanner = file.header["scanner"]
        efficiencies = StoredEfficiencies(Detectors(scanner), scanner["detectionEfficiencies"])
        frames = Frames.parse("4x0.05")
        tof = TofBins(1, lambda a, b: tof_of_types(scanner, None, a, b))
        pairs = CrystalPairs(efficiencies.detectors.centres, efficiencies, tof)
        PairCounts(path, frames, pairs, framed_events(file, frames, efficiencies, tof, None), use_delays=True)

    file = PetsirdFile(path)
    n_events = decode()
    print(f"{n_events / 1e6:.0f} million events")
    report("decoding", decode, 3)
    report("decoding, checking, and writing frames to disk", frame, 1)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        measure(Path(sys.argv[1]), float(sys.argv[2]))
    else:
        import petsird

        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "scan.petsird"
            header = write_official(petsird, path, 0)
            blocks = write_official(petsird, path, N_BLOCKS)[len(header) :]
            rate = official_rate(petsird, path)
            print(f"The official reader: {rate / 1e6:.2f} million events per second of CPU", flush=True)
            for repeats in (1, 100, 1000):  # the first run only fills Numba's cache
                with path.open("wb") as file:
                    file.writelines([header, *[blocks] * repeats, b"\0"])
                command = [sys.executable, __file__, str(path), str(rate)]
                subprocess.run(command, check=True, stdout=subprocess.DEVNULL if repeats == 1 else None)
