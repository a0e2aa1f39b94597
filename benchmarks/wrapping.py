"""What `as_operator` adds to a 3D projection, for each stack that is installed.

Each round calls the bare projector and the wrapped one, in alternating order. The figure is the median of the rounds'
ratios: by the clock, and in processor time, which other load on the machine disturbs less.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import pgdk_bridge as pb
from pgdk_bridge.operators.providers import survey

Case = tuple[str, pb.Operator, Callable[[Any], Any], Callable[[Any], Any], Callable[[np.ndarray], Any]]
SHAPE, VOXEL_SIZE = (96, 96, 16), (2.0, 2.0, 2.0)
N_EVENTS = 40_000


def parallelproj_cases() -> Iterator[Case]:
    import array_api_compat.numpy as xp
    from parallelproj import pet_lors, pet_scanners, projectors, tof

    scanner = pet_scanners.RegularPolygonPETScannerGeometry(
        xp,
        "cpu",
        radius=160.0,
        num_sides=16,
        num_lor_endpoints_per_side=12,
        lor_spacing=5.0,
        ring_positions=xp.linspace(-12, 12, 3),
        symmetry_axis=2,
    )
    lines = pet_lors.RegularPolygonPETLORDescriptor(scanner, radial_trim=66)
    plain, timed = (projectors.RegularPolygonPETProjector(lines, SHAPE, VOXEL_SIZE) for _ in range(2))
    timed.views = timed.views[::16]
    timed.tof_parameters = tof.TOFParameters(num_tofbins=13, tofbin_width=25.0, sigma_tof=24.0)
    chosen = np.random.default_rng(0).integers(np.prod(plain.out_shape), size=N_EVENTS)
    ends = (np.reshape(points, (-1, 3))[chosen] for points in lines.get_lor_coordinates())
    events = projectors.ListmodePETProjector(*ends, SHAPE, VOXEL_SIZE)
    for name, P in (("sinogram", plain), ("TOF sinogram", timed), ("list mode", events)):
        yield f"parallelproj {name}", pb.as_operator(P), P, P.adjoint, np.asarray


def library_cases() -> Iterator[Case]:
    rng = np.random.default_rng(0)
    angle, across = rng.uniform(0, 2 * np.pi, N_EVENTS), rng.uniform(2, 4.3, N_EVENTS)
    ends = [
        np.stack([160 * np.cos(a), 160 * np.sin(a), rng.uniform(-14, 14, len(a))], -1) for a in (angle, angle + across)
    ]
    P = pb.LineProjector(*ends, pb.Grid(SHAPE, VOXEL_SIZE))
    engine, lines = P._engine, P._lines
    yield (
        f"LineProjector, {P.provider}",
        P,
        lambda x: engine.forward(lines, x),
        lambda y: engine.back(lines, y),
        np.asarray,
    )


def stir_cases() -> Iterator[Case]:
    import stir

    stir.Verbosity.set(0)
    exam = stir.ExamInfo()
    exam.imaging_modality = stir.ImagingModality(stir.ImagingModality.PT)
    geometry = stir.ProjDataInfo.construct_proj_data_info(stir.Scanner.get_scanner_from_name("ECAT 953"), 3, 4, 24, 64)
    data, image = stir.ProjDataInMemory(exam, geometry), stir.FloatVoxelsOnCartesianGrid(exam, geometry)
    pair = stir.ProjectorByBinPairUsingProjMatrixByBin()
    pair.set_proj_matrix_sptr(stir.ProjMatrixByBinUsingRayTracing())
    A = pb.as_operator((pair, data, image))
    image.fill(1)
    # The bare calls work on STIR's own containers, so the copies to and from NumPy count as wrapping.
    forward, back = pair.get_forward_projector().forward_project, pair.get_back_projector().back_project
    spare = image.get_empty_copy()
    yield "STIR ray tracing", A, lambda _: forward(data, image), lambda _: back(spare, data), np.asarray


def pytomography_cases() -> Iterator[Case]:
    import torch
    from pytomography.metadata.SPECT import SPECTObjectMeta, SPECTProjMeta
    from pytomography.projectors.SPECT import SPECTSystemMatrix

    bins = SPECTProjMeta((64, 64), [0.4] * 2, np.arange(8) * 45.0)
    H = SPECTSystemMatrix([], [], SPECTObjectMeta([0.4] * 3, (64, 64, 64)), bins)
    yield "PyTomography SPECT", pb.as_operator(H), H.forward, H.backward, torch.from_numpy


STACKS = {
    "parallelproj": parallelproj_cases,
    "lines": library_cases,
    "stir": stir_cases,
    "pytomography": pytomography_cases,
}


def compare(bare: Callable[[Any], Any], wrapped: Callable[[Any], Any], x: Any, rounds: int) -> str:
    def now() -> np.ndarray:
        return np.array([time.perf_counter(), time.process_time()])

    seconds = np.empty((rounds + 1, 2, 2))
    for turn in range(rounds + 1):
        for which in (0, 1) if turn % 2 else (1, 0):
            start = now()
            (bare, wrapped)[which](x)
            seconds[turn, which] = now() - start
    seconds = seconds[1:]  # the first round fills caches
    clock, processor = np.median(seconds[:, 1] / seconds[:, 0] - 1, axis=0)
    return f"{np.median(seconds[:, 0, 0]):.2f} s {clock:+.1%} ({processor:+.1%})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stacks", nargs="*", default=list(STACKS), help=f"any of {', '.join(STACKS)}; by default all")
    parser.add_argument("--rounds", type=int, default=25)
    arguments, rng = parser.parse_args(), np.random.default_rng(0)
    rounds = arguments.rounds
    print(*(found.description for found in survey().values() if hasattr(found, "description")), sep="; ")
    print("The bare time, and what wrapping adds by the clock (and in processor time)")
    for stack in arguments.stacks:
        try:
            for name, A, forward, back, convert in STACKS[stack]():
                x, y = (convert(rng.random(shape, np.float32)) for shape in (A.in_shape, A.out_shape))
                print(f"{name}, {A.in_shape} -> {A.out_shape}")
                print(f"  forward {compare(forward, A, x, rounds)}   back {compare(back, A.adjoint, y, rounds)}")
        except ModuleNotFoundError as error:
            print(f"{error.name} is not installed")


if __name__ == "__main__":
    main()
