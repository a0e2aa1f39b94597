"""Headers and corrections that would give a wrong number if they were taken at their word."""

import json

import numpy as np
import pytest
from inveon_files import TINY, event, tag, write_image, write_list_mode, write_sinogram

import pgdk_bridge as pb
from pgdk_bridge.io.sidecars.bids import Dataset
from pgdk_bridge.io.stored.calibration import calibration_factor
from pgdk_bridge.scanners.inveon.files import open_file
from pgdk_bridge.scanners.inveon.options import Assumptions

pytestmark = pytest.mark.filterwarnings("ignore:.*(--norm|--dead-time|holds no delays)")
COUNTS = np.random.default_rng(0).poisson(2, (27, 16, 12))
SECOND = 5000


def events(path, ticks, keys=None):
    packets = [packet for tick in ticks for packet in (tag(tick), event(16, 0))]
    return write_list_mode(path, packets, keys)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"acquisition_mode": 5}, "moving bed"),
        ({"acquisition_mode": 6}, "transmission"),
        ({"number_of_bed_positions": 3}, "one bed position"),
        ({"modality": 2}, "SPECT"),
    ],
)
def test_other_kinds_of_scan_are_refused(tmp_path, keys, cause):
    with pytest.raises(pb.InputError, match=rf"a\.lst\.hdr: .*{cause}"):
        pb.load(events(tmp_path / "a.lst", range(9), keys))


def test_gates_and_lost_packets_draw_a_warning(tmp_path):
    with pytest.warns(pb.InputWarning, match="without its gates"):
        pb.load(events(tmp_path / "a.lst", range(9), {"acquisition_mode": 4}))
    with pytest.warns(pb.InputWarning, match="nothing was recorded for 1 s"):
        scan = pb.load(events(tmp_path / "a.lst", [*range(SECOND), *range(2 * SECOND, 3 * SECOND)]), frames="0.5,2.5")
    assert scan.frame_counts / scan.exposure == pytest.approx([SECOND, SECOND], rel=1e-3)


def test_a_sidecars_frames_count_from_its_scan_start(tmp_path):
    (tmp_path / "pet.json").write_text(json.dumps({"ScanStart": 3, "FrameTimesStart": [3, 4], "FrameDuration": [1, 1]}))
    scan = pb.load(events(tmp_path / "a.lst", range(2 * SECOND)), frames=tmp_path / "pet.json")
    assert (scan.frames.start.tolist(), scan.frame_counts.tolist()) == ([0, 1], [SECOND, SECOND])
    with pytest.raises(pb.InputError, match="frames must be"):
        pb.load(tmp_path / "a.lst", frames=[1, 1])


def test_a_depth_of_0_is_an_unknown_one(tmp_path):
    file = open_file(events(tmp_path / "a.lst", range(9), {"depth_of_interaction": 0}), Assumptions())
    assert file.scanner.depth == 4.584


@pytest.fixture
def attenuated(tmp_path):
    """The sensitivity under a lopsided CT, for two orientations and some assumptions."""
    hounsfield = np.full((1, 12, 20, 20), -1000.0)
    hounsfield[0, 1:6, 2:9, 3:8] = 1000

    def sensitivity(of_pet, of_ct, assume=None, mirrored=False):
        keys = {"modality": 1, "subject_orientation": of_ct, "pixel_size_x": 1, "pixel_size_y": 1, "pixel_size_z": 1}
        keys["ct_xray_voltage"] = 100
        ct = write_image(tmp_path / "ct.img", hounsfield[..., ::-1] if mirrored else hounsfield, keys)
        scn = write_sinogram(tmp_path / "a.scn", [COUNTS], {"subject_orientation": of_pet})
        scan = pb.load(scn, attenuation=ct, scatter="none", crop=False, assume=assume)
        assert scan.mu_map.values.max() == pytest.approx(0.0144, abs=5e-5)
        return scan.sensitivity

    return sensitivity


@pytest.mark.filterwarnings("ignore:.*how the animal lay")
def test_a_ct_lies_as_the_pet_unless_both_headers_say_otherwise(attenuated):
    alike = attenuated(3, 3)
    for orientations in ((0, 2), (2, 0), (2, 2)):
        np.testing.assert_allclose(attenuated(*orientations), alike, rtol=1e-5)
    with pytest.warns(pb.InputWarning, match="so this image is turned"):
        assert not np.allclose(attenuated(3, 2), alike, rtol=1e-3)


def test_reconstructions_can_be_mirrored_apart_from_images(attenuated):
    np.testing.assert_allclose(attenuated(3, 3, "flip=x"), attenuated(3, 3), rtol=1e-5)
    np.testing.assert_allclose(attenuated(3, 3, "flip=x,image_flip=none"), attenuated(3, 3, mirrored=True), rtol=1e-5)


def test_normalised_scatter_is_divided_by_the_norm_and_nothing_else(tmp_path):
    ones, scn = np.ones(COUNTS.shape), write_sinogram(tmp_path / "a.scn", [COUNTS])
    norm = write_sinogram(tmp_path / "a.nrm", [2 * ones], {"file_type": 3, "data_type": 4})
    scatter = write_sinogram(tmp_path / "s.scn", [ones], {"file_type": 9, "data_type": 4})
    scan = pb.load(scn, norm=norm, scatter=scatter, crop=False)
    np.testing.assert_allclose(scan.background[scan.factors > 0], 0.5)
    write_sinogram(scatter, [ones], {"file_type": 9, "data_type": 4, "attenuation_applied": 1})
    with pytest.raises(pb.InputError, match="corrected for attenuation"):
        pb.load(scn, norm=norm, scatter=scatter)


def test_scatter_that_is_in_the_data_or_in_a_file_is_not_estimated_too(tmp_path):
    keys = {"file_type": 8, "subject_orientation": 3, "pixel_size_x": 1, "pixel_size_y": 1, "pixel_size_z": 1}
    mu = write_image(tmp_path / "mu.img", np.full((1, 8, 8, 8), 0.096), keys)
    corrected = write_sinogram(tmp_path / "a.scn", [COUNTS], {"scatter_correction": 1, "subject_orientation": 3})
    for asked in (None, "none"):
        scan = pb.load(corrected, attenuation=mu, scatter=asked, crop=False)
        assert (scan.scatter, scan.sidecar["Corrections"]["Scatter"]) == (None, "already in the data")
    with pytest.raises(pb.InputError, match="scatter is already corrected"):
        pb.load(corrected, attenuation=mu, scatter="estimate")
    raw = write_sinogram(tmp_path / "b.scn", [COUNTS], {"subject_orientation": 3})
    keys = {"file_type": 9, "data_type": 4, "normalization_applied": 0}
    scatter = write_sinogram(tmp_path / "s.scn", [np.ones(COUNTS.shape)], keys)
    scan = pb.load(raw, attenuation=mu, scatter=scatter, crop=False)
    np.testing.assert_allclose(scan.background[scan.factors > 0], 1)


def test_whole_counts_that_claim_a_decay_correction(tmp_path):
    scn = write_sinogram(tmp_path / "a.scn", [COUNTS], {"decay_correction_applied": 1, "isotope_half_life": 10})
    with pytest.warns(pb.InputWarning, match="decay_applied=false"):
        assert pb.load(scn).exposure == pytest.approx([10])
    assert pb.load(scn, assume="decay_applied=false").exposure == pytest.approx([5 / np.log(2)])


def test_a_calibration_needs_the_same_corrections(tmp_path):
    setup = {"scanner": TINY["model"], "normalisation": "none", "branching_fraction": 1, "energy_window": [1, 2]}
    both, path = (
        {"Attenuation": "from a CT", "Scatter": "from a file", "DeadTime": "from the singles"},
        tmp_path / "factor.json",
    )

    def factor(of_cylinder, of_scan):
        path.write_text(json.dumps({"factor": 2, "setup": setup, "record": {"corrections": both | of_cylinder}}))
        return calibration_factor(path, setup, both | of_scan)

    assert factor({}, {}) == factor({"Attenuation": "none"}, {"Attenuation": "none"}) == 2
    with pytest.raises(pb.InputError, match="too high"):
        factor({"Attenuation": "none"}, {})
    with pytest.warns(pb.InputWarning, match="only one of"):
        factor({}, {"Scatter": "none"})
    with pytest.warns(pb.InputWarning, match="dead time and the cylinder was not"):
        factor({"DeadTime": "none"}, {})


def test_a_nuclide_gives_the_branching_fraction_that_a_file_lacks(tmp_path):
    setup = {"scanner": "a", "normalisation": "none", "branching_fraction": None, "energy_window": [1, 2]}
    (tmp_path / "f.json").write_text(json.dumps({"factor": 1, "setup": setup | {"radionuclide": "F18"}}))
    corrections = {"Attenuation": "from a CT", "Scatter": "none"}
    factor = calibration_factor(tmp_path / "f.json", setup | {"radionuclide": "Zr89"}, corrections)
    assert factor == pytest.approx(0.97 / 0.23, rel=0.02)


def test_no_fact_is_made_up(tmp_path):
    image = pb.load(write_image(tmp_path / "a.img", np.ones((1, 2, 2, 2)), {"attenuation_applied": 0}))
    assert (image.sidecar["Corrections"]["Attenuation"], image.sidecar["Corrections"]["Scatter"]) == (
        "none",
        "not stated",
    )
    with pytest.raises(pb.InputError, match=r"InjectedRadioactivity \(a number"):
        Dataset(tmp_path, "01", {"InjectedRadioactivityUnits": "mCi"}).completed({"InjectedRadioactivity": 18.5})


def test_the_half_life_comes_from_the_nuclide_and_is_never_in_minutes(tmp_path):
    scn = write_sinogram(tmp_path / "a.scn", [COUNTS], {"isotope_half_life": 0, "isotope": "C-11"})
    assert pb.load(scn, crop=False).sidecar["RadionuclideHalfLife"] == 1223.4
    with pytest.warns(pb.InputWarning, match=r"6586.2 s \(F18\).*1223.4 s \(C11\)"):
        assert pb.load(scn, crop=False, half_life=6586.2).sidecar["RadionuclideHalfLife"] == 6586.2
    with pytest.raises(pb.InputError, match=r"109\.77 is the half-life in minutes"):
        pb.load(scn, half_life=109.77)


def test_randoms_that_are_asked_for_and_cannot_be_had_draw_a_warning(tmp_path):
    prompts = write_sinogram(tmp_path / "a.scn", [np.abs(COUNTS)], blocks=[{"event_type": 2}])
    with pytest.warns(pb.InputWarning, match="holds no delays"):
        scan = pb.load(prompts, crop=False, randoms=True)
    assert scan.acquisition.corrections["Randoms"] == "none"
    assert scan.acquisition.injection_time is None
    assert scan.resolution > 2  # a scanner of 32 crystals is no Inveon, which has 1.6 mm
