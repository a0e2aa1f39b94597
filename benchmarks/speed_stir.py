"""The kernel's share of a sub-iteration of STIR's KOSMAPOSL, on about as many voxels as the paper's images."""

import os
import shutil
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from speed_kernel import one_frame_seconds
from timing import seconds, show

SIDE = 289
PARAMETERS = """KOSMAPOSLParameters :=
hybrid := 0
sigma_m := {{1}}
number of neighbours := {side}
anatomical image filenames := {{image.hv}}
kernelised output filename prefix := x
output filename prefix := alpha
initial estimate := image.hv
objective function type := PoissonLogLikelihoodWithLinearModelForMeanAndProjData
PoissonLogLikelihoodWithLinearModelForMeanAndProjData Parameters :=
input file := data.hs
end PoissonLogLikelihoodWithLinearModelForMeanAndProjData Parameters :=
number of subsets := 1
number of subiterations := {n}
save estimates at subiteration intervals := {n}
END KOSMAPOSLParameters :=
"""


def write_inputs(folder):
    import stir

    stir.Verbosity.set(0)
    exam = stir.ExamInfo()
    exam.imaging_modality = stir.ImagingModality(stir.ImagingModality.PT)
    geometry = stir.ProjDataInfo.construct_proj_data_info(stir.Scanner.get_scanner_from_name("ECAT 953"), 3, 1, 24, 160)
    data, centre = stir.ProjDataInMemory(exam, geometry), stir.FloatCartesianCoordinate3D(0, 0, 0)
    image = stir.FloatVoxelsOnCartesianGrid(geometry, 2.0, centre, stir.IntCartesianCoordinate3D(-1, SIDE, SIDE))
    data.fill(1000)
    image.fill(np.random.default_rng(0).random(image.shape(), np.float32) + 1)
    data.write_to_file(str(folder / "data.hs"))
    image.write_to_file(str(folder / "image.hv"))
    return image.shape()


def kosmaposl():
    program = shutil.which("KOSMAPOSL", path=Path(sys.executable).parent) or shutil.which("KOSMAPOSL")
    if not (program and find_spec("stir")):
        print("STIR is not installed")
        return
    for config in Path(program).parents[1].glob("share/STIR-*/config"):
        os.environ.setdefault("STIR_CONFIG_DIR", str(config))

    def run(side, n):
        (folder / "kem.par").write_text(PARAMETERS.format(side=side, n=n))
        return seconds(lambda: subprocess.run([program, "kem.par"], cwd=folder, check=True, capture_output=True), 1)

    with tempfile.TemporaryDirectory() as name:
        shape = write_inputs(folder := Path(name))
        # Differences take out the set-up, and the projections, which a kernel of one neighbour has too.
        theirs = run(5, 2) - run(5, 1) - (run(1, 2) - run(1, 1))
    show(f"Kernel work of a sub-iteration; STIR has 125 neighbours in {shape}", sum(one_frame_seconds()), STIR=theirs)
