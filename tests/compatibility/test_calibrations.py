"""A calibration of any release holds for its own normalisation, and for no other."""

import json
import lzma

import mmr_files
import numpy as np
import petsird_files
import pytest

import pgdk_bridge as pb
from pgdk_bridge.io.stored.identity import content_hash
from pgdk_bridge.readers.registry import parse_options, reader_for

pytestmark = pytest.mark.filterwarnings("ignore::pgdk_bridge.InputWarning")
SMALL_GRID = {"shape": (4, 4, 2)}


@pytest.fixture(autouse=True)
def _own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("PGDK_CACHE", str(tmp_path / "cache"))


def inveon(folder, shared, *, is_another=False):
    """Some list mode of the scanner whose normalisation the released calibrations were made with."""
    stored = shared / "data/calibrations"
    factors = np.frombuffer(lzma.decompress((stored / "cylinder.nrm.xz").read_bytes()), "<f4").copy()
    factors[len(factors) // 2] *= 1.001 if is_another else 1
    factors.tofile(folder / "scan.nrm")
    header = (stored / "cylinder.nrm.hdr").read_text("utf-8")
    (folder / "scan.nrm.hdr").write_text(header, "utf-8")
    scanner_keys = header[: header.index("number_of_dimensions")]
    (folder / "scan.lst.hdr").write_text(f"{scanner_keys}file_type 1\nend_of_header\n", "utf-8")
    first = 16 * 96 + np.arange(48)
    prompts = 1 << 42 | first << 19 | first + 48
    packets = [0xA << 40, *prompts.tolist(), 0xA << 40 | 1]
    (folder / "scan.lst").write_bytes(b"".join(packet.to_bytes(6, "little") for packet in packets))
    return folder / "scan.lst", {"norm": folder / "scan.nrm"}


def mmr(folder, _shared=None, *, is_another=False):
    norm = mmr_files.Norm()
    for name in ("geometry", "interference", "crystals", "axial"):
        shape = getattr(norm, name).shape
        setattr(norm, name, 1 + np.arange(np.prod(shape)).reshape(shape) % 7 / 16)
    norm.crystals[3, 4] *= 1.001 if is_another else 1
    mmr_files.write_list_mode(folder / "scan.l", mmr_files.random_words(2000, 10))
    return folder / "scan.l", {"norm": norm.write(folder / "norm.n")}


def petsird(folder, _shared=None, *, is_another=False):
    """With tables of module pairs, and a crystal that is dead throughout, which is no part of the normalisation."""
    scanner = petsird_files.one_ring()
    writer = petsird_files.Writer(scanner)
    stored = writer.header.scanner.detection_efficiencies
    stored.detection_bin_efficiencies[0] = (1 + np.arange(scanner.n_bins) % 7 / 16).astype(np.float32)
    for table in stored.module_pair_efficiencies_vectors[0][0]:
        shape = np.shape(table.values)
        table.values = (1 + np.arange(np.prod(shape)).reshape(shape) % 5 / 8).astype(np.float32)
    stored.detection_bin_efficiencies[0][5] *= 1.001 if is_another else 1
    events = petsird_files.point_events(scanner, (0, 0, 0), 300, np.random.default_rng(0))
    blocks = [writer.dead_time(0, 1000, np.arange(scanner.n_bins) > 1), writer.events(0, 1000, events)]
    return writer.write(folder / "scan.bin", blocks), {}


def setup_of(path, options):
    reader = reader_for(path)
    return reader.load_for_calibration(path, parse_options(reader, path, options | SMALL_GRID))[1]


def check_holds_only_for_its_own(calibration, write, folder, shared=None):
    path, options = write(folder, shared)
    scan = pb.load(path, calibration=calibration, **options, **SMALL_GRID)
    assert scan.units == "Bq/mL"
    factor = json.loads(calibration.read_text("utf-8"))["factor"]
    np.testing.assert_allclose(scan.exposure * factor, pb.load(path, **options, **SMALL_GRID).exposure)
    path, options = write(folder, shared, is_another=True)
    with pytest.raises(pb.InputError, match="another normalisation"):
        pb.load(path, calibration=calibration, **options, **SMALL_GRID)


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
def test_a_released_calibration_of_the_inveon_holds(release, shared, tmp_path):
    check_holds_only_for_its_own(shared / f"data/calibrations/by-{release}.json", inveon, tmp_path, shared)


# The setups that release 0.2.0 writes for these files.
SETUPS_OF_RELEASE = {
    mmr: {
        "scanner": "Biograph mMR, 16 rings of 96 crystals",
        "normalisation": "sha256 892de0eb764b9d2e",
        "energy_window": [430.0, 610.0],
        "radionuclide": "F18",
        "branching_fraction": 0.97,
    },
    petsird: {
        "scanner": "384 crystals in 16 modules, 160 x 160 x 15 mm",
        "normalisation": "sha256 6f2e7a56b1694812, factor 1",
        "energy_window": [430.0, 650.0],
        "radionuclide": "F18",
        "branching_fraction": None,
    },
}


@pytest.mark.parametrize("write", SETUPS_OF_RELEASE)
def test_a_released_calibration_of_the_other_scanners_holds(write, tmp_path):
    calibration = tmp_path / "factor.json"
    calibration.write_text(json.dumps({"format_version": 1, "factor": 2.5, "setup": SETUPS_OF_RELEASE[write]}))
    check_holds_only_for_its_own(calibration, write, tmp_path)


@pytest.mark.parametrize(
    ("write", "name"),
    [
        (inveon, "sha256 5feb1195c247767e"),
        (mmr, "sha256 abf661fc0d8bf7d5"),
        (petsird, "sha256 232bb1b91b6e73b1, factor 1"),
    ],
)
def test_the_name_of_a_normalisation_never_changes(write, name, shared, tmp_path):
    """Calibrations in users' hands hold these names. To change one takes a new format and a migration."""
    setup = setup_of(*write(tmp_path, shared))
    assert setup["normalisation"] == name
    calibration = tmp_path / "factor.json"
    calibration.write_text(json.dumps({"format_version": 2, "factor": 2.5, "setup": setup}))
    check_holds_only_for_its_own(calibration, write, tmp_path, shared)


def test_a_normalisation_keeps_its_name_in_the_other_byte_order(shared, tmp_path):
    path, options = inveon(tmp_path, shared)
    before = setup_of(path, options)
    np.fromfile(options["norm"], "<f4").astype(">f4").tofile(options["norm"])
    header = tmp_path / "scan.nrm.hdr"
    header.write_text(header.read_text("utf-8").replace("data_type 4", "data_type 5"), "utf-8")
    assert setup_of(path, options) == before


def test_the_hash_sees_values_and_shapes_only():
    values = np.arange(6).reshape(2, 3)
    alike = [values.tolist(), values.astype(">f8"), np.asfortranarray(values), values.astype(np.uint8)]
    assert {content_hash([each, np.float64(0.5)]) for each in alike} == {content_hash([values, 0.5])}
    unlike = [[values], [values.T], [values.reshape(3, 2)], [*values], [values, None], ["ab", "c"], ["a", "bc"]]
    assert len({content_hash(parts) for parts in unlike}) == len(unlike)
