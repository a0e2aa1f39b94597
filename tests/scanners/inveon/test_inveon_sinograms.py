import json
from dataclasses import replace
from itertools import product
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from inveon_files import event, tag, write_image, write_list_mode, write_sinogram

import pgdk_bridge as pb
from pgdk_bridge.scanners.cylindrical.geometry import Layout
from pgdk_bridge.scanners.inveon.counts import SinogramCounts
from pgdk_bridge.scanners.inveon.files import open_file
from pgdk_bridge.scanners.inveon.options import Assumptions
from pgdk_bridge.scanners.inveon.sinogram import group_sizes
from pgdk_bridge.simulate.inveon.scan import SCANNERS

INVEON = Layout(scanner=SCANNERS["inveon"], n_radial=128, span=3, ring_difference=79)
COUNTS = np.random.default_rng(0).poisson(2, (27, 16, 12))
SEGMENTS = np.split(COUNTS, [11, 18, 25, 26])
FLAT = {"w_dimension": 1, "delta_elements": ["0 11"], "rebinning_type": 2}
NORM = {"file_type": 3, "data_type": 4}


def opened(path, **assume):
    return open_file(path, Assumptions(**assume))


def test_the_inveons_bins_join_the_known_crystals():
    known = {(64, 0): [160, 0], (65, 0): [159, 0], (63, 0): [160, 319], (0, 0): [192, 288], (127, 159): [287, 190]}
    assert {(e, v): INVEON.crystals[:, 128 * v + e].tolist() for e, v in known} == known
    assert (INVEON.n_planes, len(INVEON.segments), INVEON.with_span(1).n_planes) == (4319, 53, 6400)
    assert [group_sizes(INVEON)[k] for k in (0, 1, 2, 26)] == [159, 310, 298, 10]
    assert set(INVEON.n_pairs) == {1, 2} and INVEON.n_pairs.sum() == 6400
    assert [INVEON.plane_of[pair] for pair in ((0, 0), (1, 0), (0, 2), (2, 0), (0, 5))] == [0, 1, 159, 314, 469]


def test_the_inveons_blocks_lie_where_they_should():
    x, y = INVEON.scanner.positions[:20].mean(0)
    assert np.degrees(np.arctan2(x, -y)) == pytest.approx(11.25)
    assert np.hypot(x, y) == pytest.approx(85.124)
    assert INVEON.scanner.positions[0, 0] == pytest.approx(-INVEON.scanner.positions[319, 0])  # a gap is at the top
    assert np.linalg.norm(np.diff(INVEON.scanner.positions[:20], axis=0), axis=1) == pytest.approx(1.63)


def test_arc_corrected_lines_are_evenly_spaced_and_near_the_true_ones():
    even = replace(INVEON, arc_bin_size=85.124 * np.pi / 320)
    (ax, ay), (bx, by) = even.ends[:, :128].transpose(0, 2, 1)
    np.testing.assert_allclose(np.abs(np.diff((ax * by - ay * bx) / even.lengths[:128])), even.arc_bin_size, rtol=1e-3)
    central = (np.arange(160)[:, None] * 128 + np.arange(54, 75)).ravel()
    assert np.abs(even.ends.mean(0) - INVEON.ends.mean(0))[central].max() < 1


def test_a_focus_220_has_its_layout_from_the_header(tmp_path):
    focus = {"model": 2500, "transaxial_blocks": 42, "transaxial_crystals_per_block": 12, "axial_blocks": 4}
    focus |= {"axial_crystals_per_block": 12, "transaxial_crystal_pitch": 0.163, "radius": 13.0673, "x_dimension": 288}
    focus |= {"y_dimension": 252, "z_dimension": 95, "delta_elements": ["0 95"], "ring_difference": 47, "data_type": 1}
    layout = opened(write_sinogram(tmp_path / "f.scn", [np.zeros((95, 252, 288), np.int8)], FLAT | focus)).layout
    assert (layout.n_planes, layout.n_views, layout.n_pairs.sum()) == (95, 252, 48 * 48)
    with pytest.raises(pb.InputError, match=r"f\.scn\.hdr: the key radius is missing"):
        opened(write_sinogram(tmp_path / "f.scn", [COUNTS], FLAT | focus | {"radius": None}))


@pytest.mark.parametrize("data_type", range(1, 8))
def test_both_data_orders_read_the_same(tmp_path, data_type):
    by_view = np.concatenate([segment.transpose(1, 0, 2).ravel() for segment in SEGMENTS])
    for order, stored in ((1, COUNTS), (0, by_view)):
        file = opened(write_sinogram(tmp_path / "a.scn", [stored], {"data_order": order, "data_type": data_type}))
        np.testing.assert_array_equal(file.read(), COUNTS)
        planes, lines = np.divmod(np.arange(COUNTS.size), 16 * 12)
        np.testing.assert_array_equal(file.table(file.main_blocks[0]).at(planes, lines), COUNTS.ravel())


def test_the_signs_of_a_group_can_share_views_or_be_swapped(tmp_path):
    shared = np.concatenate([group.transpose(1, 0, 2).ravel() for group in np.split(COUNTS, [11, 25])])
    path = write_sinogram(tmp_path / "a.scn", [shared], {"data_order": 0})
    np.testing.assert_array_equal(opened(path, signs_share_views=True).read(), COUNTS)
    np.testing.assert_array_equal(
        opened(path, negative_segment_first=True).layout.plane_of, opened(path).layout.plane_of.T
    )


def test_a_last_segment_has_the_length_that_the_header_gives(tmp_path):
    keys = {"ring_difference": 2, "w_dimension": 2, "delta_elements": ["0 11", "1 8"]}
    layout = opened(write_sinogram(tmp_path / "a.scn", [COUNTS[:19]], keys)).layout
    assert [layout.plane_of[ring, ring + 2] for ring in range(4)] == [11, 12, 13, 14]


def test_prompts_and_delays_are_found_in_any_order(tmp_path, pgdk):
    blocks = [{"event_type": kind, "frame_start": start} for kind, start in product((3, 2), (10, 0))]
    path = write_sinogram(tmp_path / "a.scn", [COUNTS, 2 * COUNTS, 5 * COUNTS, 9 * COUNTS], {}, blocks)
    assert pgdk("convert", path, "-o", tmp_path / "a.nii.gz").code == 0
    np.testing.assert_array_equal(nib.load(tmp_path / "a.nii.gz").get_fdata().T, [7 * COUNTS, 4 * COUNTS])
    assert pgdk("convert", path, "-o", tmp_path / "b.nii.gz", "--rebin", "ssrb").code == 0
    middle = COUNTS[[5, 11 + 3, 18 + 3, 25, 26]].sum(0)
    np.testing.assert_array_equal(nib.load(tmp_path / "b.nii.gz").get_fdata()[:, :, 5, 0].T, 7 * middle)
    facts = json.loads(pgdk("info", path, "--json").out)
    assert (facts["content"], facts["frame_start_s"], facts["planes"]) == (["delays", "prompts"], [0, 10], 27)


def test_trues_without_a_randoms_level_are_clipped_and_the_amount_is_told(tmp_path):
    file = opened(write_sinogram(tmp_path / "a.scn", [COUNTS - 1], {}, [{"event_type": 4}]))
    with pytest.warns(pb.InputWarning, match=f"clipped to 0, which adds {(COUNTS == 0).sum()} counts"):
        (frame,) = SinogramCounts(file, file.layout, randoms=True)
    assert frame.counts.total == np.maximum(COUNTS - 1, 0).sum()


@pytest.mark.parametrize(("randoms", "shift"), [(0.01, 0), (0.2, 1), (1.9, 4)])
def test_trues_with_a_randoms_level_are_shifted_and_keep_their_mean(tmp_path, randoms, shift):
    rng = np.random.default_rng(1)
    trues = rng.poisson(0.1 + randoms, COUNTS.shape) - rng.poisson(randoms, COUNTS.shape)
    block = {"event_type": 4, "delays": f"{round(randoms * COUNTS.size)} 0 0"}
    file = opened(write_sinogram(tmp_path / "a.scn", [trues], {}, [block]))
    (frame,) = SinogramCounts(file, file.layout, randoms=True)
    assert frame.shift == shift and frame.counts.counts.min() >= -shift
    assert frame.counts.total - frame.delays.total == trues.sum()


@pytest.mark.filterwarnings("ignore:no --norm:pgdk_bridge.InputWarning")
def test_a_frame_of_trues_that_counted_no_delay_has_no_randoms(tmp_path):
    def first_frame(name, arrays, delays):
        blocks = [{"event_type": 4, "delays": f"{count} 0 0"} for count in delays]
        scan = pb.load(write_sinogram(tmp_path / name, arrays, {}, blocks), crop=False, half_life=6586)
        return pb.reconstruct(scan, method="osem", subsets=1, iterations=2).image[..., 0]

    alone = first_frame("alone.scn", [COUNTS], [0])
    before_delays = first_frame("both.scn", [COUNTS, COUNTS - 1], [0, 50])
    assert alone.max() > 0
    np.testing.assert_allclose(before_delays, alone, rtol=1e-4, atol=1e-5 * alone.max())


@pytest.mark.filterwarnings("ignore::pgdk_bridge.InputWarning")
@pytest.mark.parametrize(
    ("keys", "block", "cause"),
    [
        ({"span": 2}, {}, "span must be odd"),
        ({"span": 5}, {}, "delta_elements give groups of 11, 14, 2 planes"),
        ({"span": None}, {}, "span is missing"),
        ({"ring_difference": 9}, {}, "ring_difference must be 0 to 5"),
        ({"y_dimension": 8}, {}, "merged views"),
        ({"x_dimension": 14}, {}, "cut short"),
        ({"radius": 18}, {}, "do not form a ring"),
        ({"data_order": 2}, {}, "data_order must be"),
        ({"isotope_half_life": 0.1}, {}, "half-lives"),
        ({}, {"event_type": 3}, "each frame must hold"),
        ({}, {"frame_duration": 11}, "frames overlap"),
        ({}, {"frame_start": 0}, "frames overlap"),
        ({}, {"deadtime_correction": 0.8}, "multiply the counts"),
    ],
)
def test_bad_sinograms_name_the_file_and_the_cause(tmp_path, keys, block, cause):
    with pytest.raises(pb.InputError, match=rf"a\.scn.*{cause}"):
        pb.load(write_sinogram(tmp_path / "a.scn", [COUNTS, COUNTS], keys, [block, block]))


def test_corrections_that_do_not_fit_are_refused(tmp_path):
    scan, ones = write_sinogram(tmp_path / "a.scn", [COUNTS]), np.ones(COUNTS.shape)
    span_5 = {"span": 5, "w_dimension": 2, "delta_elements": ["0 11", "1 10"]}
    with pytest.raises(pb.InputError, match=r"b\.nrm: this normalisation has .*span 5.*a\.scn has .*span 3"):
        pb.load(scan, norm=write_sinogram(tmp_path / "b.nrm", [ones[:21]], NORM | span_5))
    norm = write_sinogram(tmp_path / "c.nrm", [ones], NORM)
    np.testing.assert_array_equal(pb.load(norm).read(), ones)
    with pytest.raises(pb.InputError, match=r"c\.nrm: a file of attenuation is needed"):
        pb.load(scan, norm=norm, attenuation=norm)
    with pytest.raises(pb.InputError, match=r"d\.atn: attenuation factors multiply the counts"):
        pb.load(scan, norm=norm, attenuation=write_sinogram(tmp_path / "d.atn", [0.7 * ones], NORM | {"file_type": 4}))
    with pytest.raises(pb.InputError, match=r"e\.nrm: holds NaN"):
        pb.load(scan, norm=write_sinogram(tmp_path / "e.nrm", [np.nan * ones], NORM))
    with pytest.raises(pb.InputError, match="normalisation is already corrected"):
        pb.load(write_sinogram(tmp_path / "f.scn", [COUNTS], {"normalization_applied": 2}), norm=norm)
    with pytest.raises(pb.InputError, match="this is a PET image"):
        pb.load(scan, norm=norm, attenuation=write_image(tmp_path / "g.img", np.ones((1, 3, 3, 3))))


def test_dead_time_and_decay_enter_the_exposure(tmp_path):
    blocks = [{"event_type": 4, "deadtime_correction": factor} for factor in (1.25, 1.1)]
    path = write_sinogram(tmp_path / "a.scn", [COUNTS, COUNTS], {"isotope_half_life": 10}, blocks)
    norm = write_sinogram(
        tmp_path / "a.nrm", [np.ones(COUNTS.shape)], NORM | {"calibration_factor": 1e6, "calibration_units": 2}
    )
    decayed = 10 / np.log(2) * np.array([1 / 2, 1 / 4])
    scan = pb.load(path, norm=norm)
    np.testing.assert_allclose(scan.exposure, decayed / [1.25, 1.1])
    assert scan.units is None  # the vendor's factor is not ours
    np.testing.assert_allclose(pb.load(path, norm=norm, decay_to=-10).exposure, scan.exposure / 2)
    np.testing.assert_allclose(pb.load(path, norm=norm, frames="1x20").exposure, [scan.exposure.sum()])
    table = tmp_path / "dead.csv"
    table.write_text("time[min];factor\n0;1,5\n1;1,5\n")
    np.testing.assert_allclose(pb.load(path, norm=norm, dead_time=table).exposure, decayed / 1.5)
    table.write_text("start[s],end[s],factor\n0,5,1\n5,20,2\n")
    first_half = (1 - 0.5**0.5) / 0.5  # of the first frame's decays
    live = [first_half + (1 - first_half) / 2, 0.5]
    np.testing.assert_allclose(pb.load(path, norm=norm, dead_time=table).exposure, decayed * live, rtol=1e-5)
    table.write_text("start[s],end[s],factor\n0,12,1.2\n")
    with pytest.warns(pb.InputWarning, match="the table covers 0 to 12 s"):
        pb.load(path, norm=norm, dead_time=table)


_VALUES = st.sampled_from(["", "0", "-1", "1", "2", "3", "7", "0.5", "1e-30", "1e9", "1e29", "nan", "x", "1 2", "0 -5"])


@pytest.mark.filterwarnings("ignore::pgdk_bridge.InputWarning")
@pytest.mark.parametrize("kind", ["scn", "img", "lst"])
@settings(max_examples=100, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(changes=st.lists(st.tuples(st.integers(0, 60), st.none() | _VALUES), min_size=1, max_size=3))
def test_a_damaged_header_loads_or_is_refused_with_its_name(tmp_path, kind, changes):
    path = {
        "scn": lambda: write_sinogram(tmp_path / "a.scn", [COUNTS, COUNTS]),
        "img": lambda: write_image(tmp_path / "a.img", np.ones((2, 3, 4, 5))),
        "lst": lambda: write_list_mode(tmp_path / "a.lst", [tag(0), event(0, 16), tag(5000)]),
    }[kind]()
    lines = Path(f"{path}.hdr").read_text().splitlines()
    for index, value in changes:
        lines[index % len(lines)] = "#" if value is None else f"{lines[index % len(lines)].split()[0]} {value}"
    Path(f"{path}.hdr").write_text("\n".join(lines))
    try:
        loaded = pb.load(path) if kind == "img" else pb.load(path, crop=False)
    except pb.InputError as error:
        assert path.name in str(error)
    else:
        assert np.isfinite(loaded.data if kind == "img" else loaded.sensitivity).all()
