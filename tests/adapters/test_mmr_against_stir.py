"""The mMR's reader against STIR's, on files of the real geometry.

The files are written here. PGDK_TEST_MMR_LIST_MODE and PGDK_TEST_MMR_NORM may name the headers of a scanner's own
instead, and `pytest -s` then shows the differences.
"""

import os
import subprocess
import sys
from pathlib import Path
from shutil import which

import numpy as np
import pytest
from conformance import stack
from mmr_files import MMR, Norm, random_words, write_list_mode
from pgdk_bridge.adapters.stir import _stir

from pgdk_bridge.corrections.mu_map import MuMap
from pgdk_bridge.readers.anatomy import load_anatomy
from pgdk_bridge.scanners.common.gantry_images import placed_in_gantry
from pgdk_bridge.scanners.common.grids import placed
from pgdk_bridge.scanners.mmr.geometry import layout_of, scanner_to_world, usual_grid
from pgdk_bridge.scanners.mmr.header import open_list_mode
from pgdk_bridge.scanners.mmr.mu_map import attenuation_of
from pgdk_bridge.scanners.mmr.norm import ComponentNorm
from pgdk_bridge.scanners.mmr.options import MmrAssumptions

pytestmark = pytest.mark.filterwarnings("ignore:.*days apart")
# What STIR's parsers need besides.
LIST_MODE_KEYS = {
    "name of data file": "a.l",
    "!type of data": "PET",
    "%number of segments": 121,
    "%segment table": "{" + ",".join(str(64 - (number + 1) // 2) for number in range(121)) + "}",
}
NORM_KEYS = {
    "image data byte order": "LITTLEENDIAN",
    "number format": "float",
    "number of bytes per pixel": 4,
    "%axial compression": 11,
    "%maximum ring difference": 60,
    "number of rings": 64,
} | {
    f"%matrix size [{number}]": f"{{{size}}}"
    for number, size in enumerate(["344,127", "9,344", "504,64", 837, 64, 64, 9, 837], 1)
}


@pytest.fixture
def stir():
    stack("stir")
    _stir().Verbosity.set(0)
    return _stir()


@pytest.fixture
def list_mode(stir, tmp_path):
    """The header of list mode."""
    if given := os.environ.get("PGDK_TEST_MMR_LIST_MODE"):
        return Path(given)
    write_list_mode(tmp_path / "a.l", random_words(20_000, 50, ring=MMR), LIST_MODE_KEYS, ring=MMR)
    return tmp_path / "a.l.hdr"


def run_stir(program, *arguments):
    found = which(program, path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]))
    done = subprocess.run([found, *map(str, arguments)], check=False, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stderr[-1000:]


def empty_sinograms(stir, path, *, span, ring_difference, n_radial):
    scanner = stir.Scanner.get_scanner_from_name("Siemens mMR")
    geometry = stir.ProjDataInfo.construct_proj_data_info(scanner, span, ring_difference, 252, n_radial, False)
    exam = stir.ExamInfo()
    exam.imaging_modality = stir.ImagingModality(stir.ImagingModality.PT)
    exam.patient_position = stir.PatientPosition(stir.PatientPosition.HFS)
    data = stir.ProjDataInMemory(exam, geometry)
    data.write_to_file(str(path))
    return data


def in_vendors_order(stir, path):
    """STIR's sinograms as (planes, views, radial bins), with the segments 0, -1, +1, ..."""
    data = stir.ProjData.read_from_file(str(path))
    numbers = sorted(range(data.get_min_segment_num(), data.get_max_segment_num() + 1), key=abs)
    return np.concatenate([data.get_segment_by_sinogram(number).as_array() for number in numbers])


def test_every_event_joins_the_crystals_that_stir_names(stir, list_mode):
    header, data = open_list_mode(list_mode)
    addresses = layout_of(header, MmrAssumptions())
    words = np.fromfile(data.path, "<u4", 1_000_000)
    events = words[words >> 31 == 0]
    ends = np.stack(addresses.end_points(*np.divmod(events % (1 << 30), addresses.n_lines)), 1)

    data = stir.ListModeData.read_from_file(str(list_mode))
    record = data.get_empty_record()
    expected = []
    are_prompts = []
    for _ in words:
        data.get_next_record(record)
        if record.is_event():
            line = record.event().get_LOR()
            expected.append([(point.x(), point.y(), point.z()) for point in (line.p2(), line.p1())])
            are_prompts.append(record.event().is_prompt())
    in_either_order = [np.linalg.norm(pair - expected, axis=-1).max(1) for pair in (ends, ends[:, ::-1])]
    distance = np.minimum(*in_either_order).max()
    print(f"\n{len(events)} events, {sum(are_prompts)} prompts: the ends differ by at most {distance:.2g} mm")
    np.testing.assert_array_equal(events >> 30, are_prompts)
    assert distance < 1e-3


@pytest.mark.parametrize(("span", "ring_difference", "n_radial"), [(1, 60, 4), (1, 0, 344), (11, 60, 10)])
def test_the_efficiencies_are_stirs(stir, list_mode, tmp_path, span, ring_difference, n_radial):
    norm = os.environ.get("PGDK_TEST_MMR_NORM")
    if norm is None:
        Norm(MMR).write(tmp_path / "a.n", NORM_KEYS)
        norm = tmp_path / "a.n.hdr"
    empty_sinograms(stir, tmp_path / "in.hs", span=span, ring_difference=ring_difference, n_radial=n_radial)
    (tmp_path / "correct.par").write_text(
        f"correct_projdata Parameters :=\ninput file := {tmp_path}/in.hs\noutput filename := {tmp_path}/out.hs\n"
        "use data (1) or set to one (0) := 0\nBin Normalisation type := from ecat8\nBin Normalisation From ecat8 :=\n"
        f"normalisation filename := {norm}\nEnd Bin Normalisation From ecat8 :=\nEND :=\n"
    )
    run_stir("correct_projdata", tmp_path / "correct.par")
    reciprocal = in_vendors_order(stir, tmp_path / "out.hs")
    expected = np.where(reciprocal < 1e19, 1 / reciprocal, 0)

    header, _ = open_list_mode(list_mode)
    addresses = layout_of(header, MmrAssumptions())
    layout = addresses.with_span(span, ring_difference)
    plane, view, radial = np.indices(expected.shape).reshape(3, -1)
    lines = view * 344 + radial + 172 - n_radial // 2
    found = ComponentNorm(Path(norm), addresses, header).efficiency(layout, plane, lines).reshape(expected.shape)
    is_live = expected > 0
    difference = np.abs(found[is_live] / expected[is_live] - 1).max()
    print(f"\nspan {span}, {expected.size} bins: the efficiencies differ by at most {difference:.2g}")
    np.testing.assert_array_equal(found > 0, is_live)
    assert difference < 1e-5


def test_a_mu_map_of_stirs_lies_and_attenuates_as_in_stir(stir, list_mode, tmp_path):
    template = empty_sinograms(stir, tmp_path / "in.hs", span=11, ring_difference=16, n_radial=80)
    image = stir.FloatVoxelsOnCartesianGrid(template.get_exam_info(), template.get_proj_data_info(), 0.5)
    z, y, x = np.indices(image.shape())
    peak = (80, 14, 25)
    image.fill(
        np.float32(0.1 * np.exp(-((z - peak[0]) ** 2) / 200 - ((y - peak[1]) ** 2 + (x - peak[2]) ** 2) / 32)).flat
    )
    image.write_to_file(str(tmp_path / "mu.hv"))
    run_stir("calculate_attenuation_coefficients", "--ACF", tmp_path / "out", tmp_path / "mu.hv", tmp_path / "in.hs")
    expected = np.log(in_vendors_order(stir, tmp_path / "out.hs"))

    header, _ = open_list_mode(list_mode)
    assume = MmrAssumptions(bed_position=0, orientation="HFS")
    layout = layout_of(header, assume).with_span(11, 16)
    to_world = scanner_to_world(header, assume)
    read = placed_in_gantry(tmp_path / "mu.hv", load_anatomy, to_world, assume)
    mu_map = MuMap(read.data[..., 0] / 10, read.affine)
    factors = attenuation_of(mu_map, placed(usual_grid(layout), to_world), layout).table
    found = np.log(factors.planes(np.arange(layout.n_planes))).reshape(-1, 252, 344)[..., 132:212]
    difference = np.sqrt(((found - expected) ** 2).sum() / (expected**2).sum())
    print(f"\nthe line integrals of mu differ by {difference:.2%} (root mean square)")
    assert difference < 0.03

    first = image.get_min_indices()
    indices = stir.Int3BasicCoordinate((first[1] + peak[0], first[2] + peak[1], first[3] + peak[2]))
    lps = image.get_LPS_coordinates_for_indices(indices)
    from_centre = [-lps.x(), -lps.y(), lps.z() + 63 * 2.03125]  # STIR counts z from the first plane
    np.testing.assert_allclose(read.affine[:3] @ [*peak[::-1], 1], from_centre, atol=0.01)
