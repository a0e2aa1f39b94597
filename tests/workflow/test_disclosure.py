"""What outputs may tell of their inputs: no folder's name, and only harmless sidecar keys."""

import gzip
import json
import zipfile
from pathlib import Path

import fit_inputs
import numpy as np
import pytest
import yaml
from small_scans import FRAMES, two_tissues, with_noise, write_archive
from test_result_folder import FACTS

import pgdk_bridge as pb
from pgdk_bridge.core.paths import relative_path, without_folders
from pgdk_bridge.io.image import DynamicImage, write_nifti
from pgdk_bridge.simulate.inveon.study import StudyWriter
from pgdk_bridge.workflow.demo import run_demo

TELLTALE = "Quixley"
PRIVATE = {
    "Filename": "/data/Quixley/pet.dcm",
    "Patient Name": "Quixley^Zebedee",
    "PatientName": "Quixley^Zebedee",
    "RequestingPhysician": "Dr Quixley",
    "ProcedureStepDescription": "Quixley's second visit",
    "SeriesDescription": "Brain",
    "AcquisitionDateTime": "2019-03-04T09:00:00",
    "StudyDate": 20190304,
    "PatientAge": 91,
    "ScanDate": "2019-03-04",
    "InstitutionName": "Quixley Hospital",
    "InstitutionAddress": "1 Quixley Road",
    "BodyPartDetails": "the scar of Mr Quixley",
    "Instructions": "ask Quixley",
    "Purity": "ask Quixley",
    "SeriesTime": "2019-03-04T09:00:00",
    "Notes": {"by": "Quixley"},
}
HARMLESS = FACTS | {
    "Units": "Bq/mL",
    "AttenuationCorrection": "CT",
    "InjectedRadioactivity": 200.0,
    "MolarActivity": 41.5,
    "MolarActivityUnits": "GBq/umol",
    "MolarActivityMeasTime": "08:30:00",
    "InjectedMass": "n/a",
    "BodyWeight": 70.0,
    "ScatterFraction": [30.0] * len(FRAMES),
    "ReconMethodParameterLabels": ["none"],
    "ReconFilterType": "none",
}


def write_frames(path, sidecar):
    data = with_noise(two_tissues((16, 16, 1)))
    write_nifti(path, DynamicImage(data, np.diag([2, 2, 2, 1]), FRAMES, sidecar))


def unpacked(file):
    """All bytes of a file, also those that it holds compressed. NumPy stores text with four bytes to a letter."""
    content = file.read_bytes()
    if file.suffix == ".gz":
        content += gzip.decompress(content)
    if file.suffix == ".npz":
        with zipfile.ZipFile(file) as archive:
            content += b"".join(map(archive.read, archive.namelist())).replace(b"\0", b"")
    return content


def holding(word, folder):
    return [file.name for file in folder.rglob("*") if file.is_file() and word.encode() in unpacked(file)]


@pytest.mark.filterwarnings("ignore::pgdk_bridge.InputWarning")
def test_no_command_writes_the_name_of_a_folder(pgdk, tmp_path, monkeypatch):
    monkeypatch.setenv("PGDK_CACHE", str(tmp_path / "cache"))
    home = tmp_path / f"Zebedee {TELLTALE} (1950)"
    given, out = home / "given files", home / "out"

    def run(*arguments):
        done = pgdk(*arguments)
        assert done.code == 0, done.err
        return done.err

    # The simulation's sinograms would take a gigabyte.
    write = StudyWriter.write
    endings = ".lst", ".nrm", "_mu.img", "_dead_time.csv"
    monkeypatch.setattr(StudyWriter, "write", lambda writer, _all: write(writer, endings))
    run("simulate", "--inveon", "cylinder", "--counts", 2e5, "-o", out / "made")
    raw = out / "made/cylinder"
    corrections = "--norm", f"{raw}.nrm", "--attenuation", f"{raw}_mu.img", "--dead-time", f"{raw}_dead_time.csv"
    corrections += "--voxel-size", 3, 3, 3, "--rebin", "ssrb"
    run("calibrate", f"{raw}.lst", *corrections, "--activity", 1e4, "-o", out / "factor.json")
    run("convert", f"{raw}.nrm", "-o", out / "norm.nii.gz")
    run("convert", f"{raw}_mu.img", "-o", out / "mu.nii.gz")
    osem = "--method", "osem", "--iterations", 1
    run("reconstruct", f"{raw}.lst", *corrections, "--calibration", out / "factor.json", *osem, "-o", out / "raw")

    # The sidecar is inherited, and draws a warning that names it.
    pet = given / "sub-01/pet/sub-01_pet.nii"
    write_frames(pet, {})
    pet.with_suffix(".json").rename(given / "pet.json")
    (given / "dataset_description.json").write_text("{}")
    faulty = {"RadionuclideHalfLife": "long", "ReconMethodName": f"OSEM by C:\\Users\\Z {TELLTALE}\\osem.exe"}
    (given / "pet.json").write_text(json.dumps(json.loads((given / "pet.json").read_text()) | HARMLESS | faulty))
    fit_inputs.save(given / "mask.nii", 1 + (two_tissues((16, 16, 1))[..., 0] > 2), np.diag([2, 2, 2, 1]))
    (given / "poses.tsv").write_text("tx\tty\ttz\trx\try\trz\n" + "0\t0\t0\t0\t0\t0\n" * 9 + "1\t0\t0\t0\t0\t0\n")
    files = "--mask", given / "mask.nii", "--guide", given / "mask.nii", "--motion", given / "poses.tsv"
    assert TELLTALE in run(
        "denoise", pet, *files, "--rounds", 1, "--save-kernel", out / "K.npz", "-o", out / "d.nii.gz"
    )
    run("convert", out / "d.nii.gz", "--bids", "-o", out / "derived")
    fit_inputs.table(given / "blood.tsv", "time (s)\tplasma (Bq/mL)", [0, 10, 60, 300], [0, 9, 3, 2])
    files = "--atlas", given / "mask.nii", "--frames", given / "pet.json", "--blood", given / "blood.tsv"
    assert TELLTALE in run("fit", "patlak", pet, *files, "--t-star", 40, "-o", out / "fit")
    assert any("pet.json" in text for text in json.loads((out / "fit/fit.json").read_text())["warnings"])

    monkeypatch.chdir(given)
    write_archive("scan.npz", size=16)
    (given / "facts.json").write_text(json.dumps(FACTS))
    files = "--frames", "pet.json", "--motion", "poses.tsv", "--bids", "--bids-facts", "facts.json"
    run("reconstruct", "scan.npz", *files, "--rounds", 1, "--iterations", 1, "-o", out / "set")
    run_demo(out / "demo", overwrite=False, size=32)

    assert not holding(TELLTALE, out) and not holding(tmp_path.name, out)
    assert set(holding("given files", out)) == {"run.yaml", "fit.json"}

    moved = home.rename(tmp_path / "elsewhere")
    record = moved / "out/set/derivatives/pgdk-bridge/sub-01/run.yaml"
    assert yaml.safe_load(record.read_text())["input"] == "../../../../../given files/scan.npz"
    monkeypatch.chdir(tmp_path)
    assert "changed" not in run("reconstruct", record, "--no-bids", "-o", "again")
    np.testing.assert_array_equal(pb.load("again/pet.nii.gz").data, pb.load(record.with_name("pet.nii.gz")).data)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("{0}/Doe, J. (1950)/pet 1.nii: in Bq/mL", "pet 1.nii: in Bq/mL"),
        ("'{0}/Doe, J. (1950)/pet 1.nii' and 1/a.json differ.", "'pet 1.nii' and a.json differ."),
        ("Doe, J. (1950)/pet 1.nii is in kBq/mL", "pet 1.nii is in kBq/mL"),
        ("see ../{1}/1/missing.json, or (1/../1)", "see missing.json, or (1)"),
        ("by /mnt/Jane Doe/recon.sh in Bq/mL", "by recon.sh in Bq/mL"),
        ("D:\\Jane Doe\\a.v, \\\\host\\doe\\b.v; ~/doe/c.v", "a.v, b.v; c.v"),
        ("1/cm, 0.1 /cm and mL/cm3/min, n/a, 3 / 4, https://doi.org/10.1/x", None),
    ],
)
def test_paths_in_text_are_cut_to_their_names(tmp_path, monkeypatch, text, expected):
    monkeypatch.chdir(tmp_path)
    for name in ("Doe, J. (1950)/pet 1.nii", "1/a.json"):
        Path(name).parent.mkdir()
        Path(name).touch()
    assert without_folders(text.format(tmp_path, tmp_path.name)) == (expected or text)


def test_a_relative_path_names_no_links_target_and_holds_from_a_linked_folder(tmp_path):
    for name in ("data", "results"):
        (tmp_path / "disk" / TELLTALE / name).mkdir(parents=True)
    (tmp_path / "data").symlink_to(tmp_path / "disk" / TELLTALE / "data")
    (tmp_path / "results").symlink_to(tmp_path / "disk" / TELLTALE / "results")
    assert relative_path(tmp_path / "data/scan.npz", tmp_path / "out") == "../data/scan.npz"
    assert relative_path(tmp_path / "scan.npz", tmp_path / "results/out") == "../../../../scan.npz"


@pytest.mark.filterwarnings("ignore::pgdk_bridge.InputWarning")
@pytest.mark.parametrize("command", ["convert", "denoise", "fit"])
def test_only_harmless_keys_are_kept_and_the_others_are_named(pgdk, tmp_path, command):
    pet, out = tmp_path / "pet.nii", tmp_path / "out"
    write_frames(pet, HARMLESS | PRIVATE | {"ReconMethodName": "OSEM of 04.03.2019 by /home/Quixley/osem.sh"})
    if command == "fit":
        done = pgdk("fit", "suv", pet, "--start", 0, "-o", out)
    else:
        done = pgdk(command, pet, "-o", out / "pet.nii")
        kept = json.loads((out / "pet.json").read_text())
        assert HARMLESS.items() <= kept.items() and not PRIVATE.keys() & kept.keys()
        assert kept["ReconMethodName"].startswith("OSEM of * by osem.sh")
        (line,) = (line for line in done.err.splitlines() if line.startswith("Left out"))
        assert line.partition(": ")[2].split(", ") == sorted(PRIVATE)
    assert done.code == 0
    for word in (TELLTALE, "2019-03", "03.2019", "20190304"):
        assert not holding(word, out)


@pytest.mark.filterwarnings("ignore::pgdk_bridge.InputWarning")
def test_our_own_keys_pass_through_convert_without_a_word(pgdk, tmp_path):
    write_frames(tmp_path / "pet.nii", HARMLESS)
    moved = np.tile(np.eye(4), (len(FRAMES), 1, 1))
    moved[5:, 0, 3] = 1
    pet = pb.load(tmp_path / "pet.nii")
    pb.denoise(pet, rounds=1, motion=moved, guide=pet.data[..., 0]).save(tmp_path / "own.nii")
    done = pgdk("convert", tmp_path / "own.nii", "-o", tmp_path / "again.nii")
    own, again = (json.loads((tmp_path / name).read_text()) for name in ("own.json", "again.json"))
    assert done.err == "" and again == own and {"Denoising", "MotionCorrection", "AnatomicalGuide"} <= own.keys()


def test_a_processed_image_becomes_a_derivative(pgdk, tmp_path):
    def convert(name, root):
        return pgdk("convert", tmp_path / name, "--bids", "--bids-facts", "InstitutionName=X", "-o", tmp_path / root)

    def kind(root):
        return json.loads((tmp_path / root / "dataset_description.json").read_text())["DatasetType"]

    raw = HARMLESS | {"ReconMethodName": "OSEM"}
    write_frames(tmp_path / "raw.nii", raw)
    write_frames(tmp_path / "sub-7_desc-preproc_pet.nii", raw)
    write_frames(tmp_path / "clean.nii", raw | {"Denoising": {"Method": "itePGDK"}})
    assert convert("clean.nii", "new").code == convert("sub-7_desc-preproc_pet.nii", "new").code == 0
    names = sorted(file.name for file in (tmp_path / "new/sub-01/pet").glob("*.gz"))
    assert kind("new") == "derivative" and names == [
        "sub-01_desc-denoised_pet.nii.gz",
        "sub-01_desc-preproc_pet.nii.gz",
    ]
    assert "holds derivatives" in convert("raw.nii", "new").err

    assert convert("raw.nii", "study").code == convert("clean.nii", "study").code == 0
    assert kind("study") == "raw" and kind("study/derivatives/pgdk-bridge") == "derivative"
    assert "Denoising" not in pb.load(tmp_path / "study/sub-01/pet/sub-01_pet.nii.gz").sidecar
    derived = pb.load(tmp_path / "study/derivatives/pgdk-bridge/sub-01/pet/sub-01_desc-denoised_pet.nii.gz")
    assert derived.sidecar["InstitutionName"] == "X" and "Denoising" in derived.sidecar
