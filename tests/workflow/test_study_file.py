"""Study files as people save them."""

import pytest
import yaml

import pgdk_bridge as pb
from pgdk_bridge.io.yaml_file import MAX_CHARACTERS, read_yaml, write_yaml
from pgdk_bridge.workflow.study_file import read_study, study_option_sets

CLEAN = """# a mouse
input: scans/souris é 1.npz
output: results/first
psf: 1.5
group_size: 5
frames: 12x10,3x20
shape: [64, 64, 1]
voxel_size:
  - 0.776
  - 0.776
  - 0.8
mask: body mask.nii.gz
"""


def meaning(path):
    study = read_study(path)
    options = {}
    for option_set in study_option_sets():
        options |= option_set.pick(study.options).given()
    return {"input": study.input, "output": study.output} | options


def edited(old, new):
    assert old in CLEAN
    return CLEAN.replace(old, new).encode()


SAVED = {
    "clean": CLEAN.encode(),
    "Notepad": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "PowerShell": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "ANSI": CLEAN.encode("cp1252"),
    "old Mac": edited("\n", "\r"),
    "tab indents": edited("  -", "\t-"),
    "spreadsheet columns": CLEAN.replace(": ", ":\t").replace("\n", "\t\t\r\n").encode(),
    "no-break spaces": CLEAN.replace(": ", ":\u00a0").replace("  -", "\u00a0\u00a0-").encode(),
    "tab before a comment": edited("1.5", "1.5\t# mm"),
    "curly quotes": edited("body mask.nii.gz", "\u201cbody mask.nii.gz\u201d"),
    "backslashes": edited("/", "\\"),
    "hyphens": edited("group_size", "group-size"),
    "leading zeros": edited("[64, 64, 1]", "[064, 064, 01]"),
    "exponent": edited("1.5", "15e-1"),
    "shape as after the flag": edited("[64, 64, 1]", "64 64 1"),
    "shape with commas": edited("[64, 64, 1]", "64,64,1"),
    "shape with crosses": edited("[64, 64, 1]", "64 x 64 x 1"),
    "frames as a list": edited("12x10,3x20", "[12x10, 3x20]"),
}


@pytest.mark.parametrize("how", SAVED)
def test_a_study_means_the_same_however_it_was_saved(tmp_path, how):
    (tmp_path / "study.yaml").write_bytes(SAVED[how])
    assert meaning(tmp_path / "study.yaml") == {
        "input": tmp_path / "scans" / "souris é 1.npz",
        "output": tmp_path / "results" / "first",
        "psf": 1.5,
        "group_size": 5,
        "frames": "12x10,3x20",
        "shape": (64, 64, 1),
        "voxel_size": (0.776, 0.776, 0.8),
        "mask": tmp_path / "body mask.nii.gz",
    }


REFUSED = {
    "": "must hold lines",
    "psf: 1.5": "input must name a file",
    "input: a.npz\npsf: 1,5": "psf is '1,5'; write numbers with a decimal point",
    "input: a.npz\nvoxel_size: 0,8 0,8 0,8": "voxel_size is",
    "input: a.npz\npsf: 1:30": "psf is '1:30'",
    "input: a.npz\npsf: yes": "no yes-or-no option",
    "input: a.npz\npsf: .nan": "psf is",
    "input: a.npz\nneighbors: 5": "did you mean 'neighbours'",
    "input: a.npz\npsf: 1\npsf: 2": "duplicate key 'psf'",
    "input: a.npz\ngroup-size: 3\ngroup_size: 4": "duplicate key",
    "input: a.npz\npsf:1.5\nseed: 1": "space after the colon in 'psf:1.5'",
    "input: a.npz\nmask: [a, b]": "mask must be one word or the name of a file",
    "input: a.npz\nformat_version: 2": "upgrade",
    "input: a.npz\n---\ninput: b.npz": "not valid YAML in line 2",
    "input: a.npz\n[a]: b": "not valid YAML",
    'input: "D:\\data\\a.npz"': "without double quotes",
    'input: "C:\\Users\\a.npz"': "without double quotes",
    'input: "scans\\new.npz"': "without double quotes",
    "input: D:\\data\\a.npz": "on a Windows machine",
    "input: !!bool maybe": "tags are not read",
    "input: &a [x, x]\noutput: [*a, *a]": "aliases",
    "input: " + "[" * 50_000: "too many levels",
    "#" * (MAX_CHARACTERS + 1): "limit of 1000000 characters",
}


@pytest.mark.parametrize(("text", "cause"), REFUSED.items(), ids=range(len(REFUSED)))
def test_refusals_name_the_file_and_the_cause(tmp_path, text, cause):
    (tmp_path / "study.yaml").write_text(text)
    with pytest.raises(pb.InputError, match=rf"study\.yaml: .*{cause}"):
        read_study(tmp_path / "study.yaml")


def test_reading_a_study_runs_no_code(tmp_path, pgdk):
    text = f"input: !!python/object/apply:os.mkdir ['{tmp_path / 'ran'}']"
    (tmp_path / "study.yaml").write_text(text)
    done = pgdk("reconstruct", tmp_path / "study.yaml", "-o", tmp_path / "result")
    assert done.code == 2 and "tags are not read" in done.err
    assert not (tmp_path / "ran").exists()
    yaml.unsafe_load(text)  # a careless reader would have run it
    assert (tmp_path / "ran").exists()


def test_what_is_written_is_read_back(tmp_path):
    same = ["a", "b"]
    content = {"input": "12\u00a0h: l\u2019été #1.npz", "first": same, "second": same, "word": "no", "none": None}
    write_yaml(tmp_path / "run.yaml", content)
    assert read_yaml(tmp_path / "run.yaml") == content


def test_a_name_may_start_with_a_tilde(tmp_path):
    (tmp_path / "study.yaml").write_text("input: ~scan 1.npz")
    assert read_study(tmp_path / "study.yaml").input == tmp_path / "~scan 1.npz"
