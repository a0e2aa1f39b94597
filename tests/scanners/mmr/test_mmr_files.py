"""Reading mMR list mode and normalisations: sound, cut, damaged and fuzzed."""

import json
import warnings

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from mmr_files import HEADER, PROMPT, SINGLES_TAG, SMALL, TIME_TAG, Norm, random_words, write_list_mode

import pgdk_bridge as pb
from pgdk_bridge.core.errors import InputWarning, noting_warnings
from pgdk_bridge.scanners.cylindrical import bins
from pgdk_bridge.scanners.mmr import list_mode, load
from pgdk_bridge.scanners.mmr.geometry import layout_of
from pgdk_bridge.scanners.mmr.header import open_list_mode
from pgdk_bridge.scanners.mmr.norm import ComponentNorm
from pgdk_bridge.scanners.mmr.options import MmrAssumptions
from pgdk_bridge.workflow.info import describe
from pgdk_bridge.workflow.provenance import input_files

pytestmark = pytest.mark.filterwarnings("ignore:no --norm", "ignore:there is no dead-time model")
WORDS = random_words(3000, 60)
COARSE = {"voxel_size": (16, 16, 16), "crop": False}
FUZZ = settings(max_examples=70, suppress_health_check=[HealthCheck.function_scoped_fixture])


def opened(path):
    header, data = open_list_mode(path)
    addresses = layout_of(header, MmrAssumptions())
    return list_mode.MmrListMode(data, header, addresses), addresses, header


def plainly_framed(words, first_tick, stop_tick, span):
    """The prompts as (planes, lines) and the delays' fan sums, in plain NumPy."""
    tick = np.cumsum(words >> 29 == 4) - 1
    events = words[(words >> 31 == 0) & (tick >= first_tick) & (tick < stop_tick)]
    address = events % PROMPT
    ring_1, position_1, ring_2, position_2 = SMALL.crystals(address)
    plane, line = np.divmod(address, SMALL.views * SMALL.bins)
    n_planes = SMALL.sinograms().shape[1]
    if span == 11:
        plane, n_planes = SMALL.span_11_planes(ring_1, ring_2)
    prompts = np.zeros((n_planes, SMALL.views * SMALL.bins))
    np.add.at(prompts, (plane, line), events >= PROMPT)
    fans = np.zeros((SMALL.rings, SMALL.positions))
    np.add.at(fans, (ring_1, position_1), events < PROMPT)
    np.add.at(fans, (ring_2, position_2), events < PROMPT)
    return prompts, fans


@pytest.mark.parametrize("span", [1, 11])
@pytest.mark.parametrize("sorted_share", [0, 1])
def test_frames_hold_the_events_of_their_milliseconds_in_any_chunks(tmp_path, monkeypatch, span, sorted_share):
    monkeypatch.setattr(list_mode, "_WORDS_PER_CHUNK", 97)
    monkeypatch.setattr(bins, "_SORTED_SHARE", sorted_share)
    words = np.insert(WORDS, [50, 900], [SINGLES_TAG | 12345, 0xFFFF0000])
    file, addresses, _ = opened(write_list_mode(tmp_path / "a.l", words))
    layout = addresses.with_span(span)
    totals = file.totals()
    assert (totals.prompts, totals.delays, totals.clock.duration) == (2500, 500, 0.06)
    framed = file.framed(pb.Frames([0, 0.02, 0.05], [0.02, 0.011, 0.01]), totals.clock, layout, delays=True)
    for (counts, delays, _), ticks in zip(framed, [(0, 20), (20, 31), (50, 60)], strict=True):
        prompts, fans = plainly_framed(words, *ticks, span)
        assert (np.diff(counts.keys.astype(int)) > 0).all()
        np.testing.assert_array_equal(counts.counts, prompts[layout.indices(counts.keys)])
        assert counts.total == prompts.sum()
        np.testing.assert_array_equal(delays.per_crystal, fans)


def test_lines_end_on_the_crystals_that_the_address_names(tmp_path):
    _, addresses, _ = opened(write_list_mode(tmp_path / "a.l", WORDS))
    address = np.arange(0, SMALL.n_addresses, 37)
    ring_1, position_1, ring_2, position_2 = SMALL.crystals(address)
    ends = addresses.end_points(*np.divmod(address, addresses.n_lines))
    for found, ring, position in zip(ends, (ring_2, ring_1), (position_2, position_1), strict=True):
        angle = 2 * np.pi * position / 108
        expected = np.column_stack([77.3 * np.sin(angle), -77.3 * np.cos(angle), (ring - 7.5) * 4.0625])
        np.testing.assert_allclose(found, expected, atol=1e-4)


def test_the_real_file_has_its_known_counts_and_is_shorter_than_its_header(shared, pgdk):
    done = pgdk("info", shared / "data/scans/mmr_612ms_listmode.l", "--json")
    facts = json.loads(done.out)
    assert (facts["prompts"], facts["delays"], facts["duration_s"]) == (218_881, 35_320, 0.612)
    assert "shorter than its header says" in done.err


@pytest.mark.parametrize(
    ("data", "header"),
    [("b.l", "b.l.hdr"), ("b.l", "b.hdr"), ("b.bf", "b.bf.hdr"), ("b.bf", "b.hdr"), ("B.L", "B.HDR")],
)
def test_renamed_files_are_found_from_either_name(tmp_path, data, header):
    write_list_mode(tmp_path / "a.l", WORDS, {"name of data file": "a.l"}).rename(tmp_path / data)
    (tmp_path / "a.l.hdr").rename(tmp_path / header)
    write_list_mode(tmp_path / "a.l", WORDS[:500])  # another scan has taken the name that the header still states
    assert describe(tmp_path / data)["prompts"] == describe(tmp_path / header)["prompts"] == 2500


def test_a_run_records_both_files_whichever_is_given(tmp_path):
    files = {write_list_mode(tmp_path / "a.l", WORDS), (tmp_path / "a.l.hdr").rename(tmp_path / "a.hdr")}
    for path in files:
        assert set(input_files({"input": path}).values()) == files


def test_a_header_finds_the_file_that_it_names_and_a_missing_one_is_not_quoted(tmp_path):
    write_list_mode(tmp_path / "a.l", WORDS, {"name of data file": r"C:\export\Mustermann.l"})
    (tmp_path / "a.l").rename(tmp_path / "Mustermann.l")
    assert describe(tmp_path / "a.l.hdr")["prompts"] == 2500
    with pytest.raises(pb.InputError, match=r"its Interfile header Mustermann\.l\.hdr is missing"):
        describe(tmp_path / "Mustermann.l")
    (tmp_path / "Mustermann.l").unlink()
    with pytest.raises(pb.InputError, match="its data file is missing") as error:
        describe(tmp_path / "a.l.hdr")
    assert "Mustermann" not in str(error.value)


def test_warnings_do_not_quote_a_file_name_that_only_the_header_gave(tmp_path):
    keys = {"name of data file": "Mustermann.l", "image duration (sec)": 900}
    write_list_mode(tmp_path / "a.l", WORDS, keys).rename(tmp_path / "Mustermann.l")
    with pytest.warns(InputWarning) as caught:
        pb.load(tmp_path / "a.l.hdr", frames="3x0.03", **COARSE)
    messages = " ".join(str(each.message) for each in caught)
    assert "a.l.hdr: the file is shorter" in messages and "Mustermann" not in messages


def test_a_damaged_header_is_not_called_missing(tmp_path):
    path = write_list_mode(tmp_path / "a.l", WORDS)
    (tmp_path / "a.l.hdr").write_text("")
    with pytest.raises(pb.InputError, match=r"a\.l\.hdr: this is no Interfile header"):
        describe(path)


def test_a_frame_is_exposed_for_the_milliseconds_that_it_holds(tmp_path):
    path = write_list_mode(tmp_path / "a.l", WORDS)
    scan = pb.load(path, frames="5x0.0024", **COARSE)
    np.testing.assert_allclose(scan.exposure, [0.002, 0.003, 0.002, 0.003, 0.002], rtol=1e-4)
    with pytest.raises(pb.InputError, match="frame 0 holds no whole millisecond"):
        pb.load(path, frames="5x0.0004", **COARSE)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_header_is_read_however_it_was_saved(tmp_path, encoding):
    path = write_list_mode(tmp_path / "a.l", WORDS, {"%comment": "Universit\u00e4t"})
    expected = describe(path)
    header = tmp_path / "a.l.hdr"
    header.write_bytes(header.read_text("utf-8").replace(":=", " := ").replace("\n", " \r\n").encode(encoding))
    assert describe(path) == expected


def test_a_cut_file_is_read_to_its_last_tag_and_frames_are_cut_to_it(tmp_path):
    path = write_list_mode(tmp_path / "a.l", WORDS, {"image duration (sec)": 0.06})
    last_tag = int(np.flatnonzero(WORDS == TIME_TAG | 45)[0])
    path.write_bytes(WORDS.tobytes()[: 4 * (last_tag + 9) + 3])
    with pytest.warns(InputWarning) as caught:
        scan = pb.load(path, frames="3x0.03", **COARSE)
    assert "shorter than its header says (it covers 0.045 of 0.06 s)" in str([str(each.message) for each in caught])
    np.testing.assert_allclose(scan.frames.duration, [0.03, 0.015])
    assert scan.frame_counts.sum() == np.count_nonzero(WORDS[:last_tag] >> 30 == 1)


def test_a_whole_file_keeps_the_millisecond_after_its_last_tag(tmp_path):
    scan = pb.load(write_list_mode(tmp_path / "a.l", WORDS[:-1], {"image duration (sec)": 0.06}), **COARSE)
    assert (scan.frames.duration[0], scan.frame_counts[0]) == (0.06, 2500)


def test_the_usual_voxels_follow_the_counts_and_slices_that_slow_a_long_scan_are_named(tmp_path, monkeypatch):
    path = write_list_mode(tmp_path / "a.l", WORDS)
    assert pb.load(path, crop=False).image_shape == (30, 30, 16)
    monkeypatch.setattr(load, "_FEWEST_PROMPTS_FOR_FINE_VOXELS", 2000)
    monkeypatch.setattr(load, "_LONG_SCAN_PROMPTS", 2000)
    grid = pb.load(path, crop=False).grid
    assert grid.shape == (60, 60, 31)
    np.testing.assert_allclose(grid.voxel_size, [2.08626, 2.08626, 2.03125], rtol=1e-3)
    with pytest.warns(InputWarning, match="slices of 16 mm do not line up"):
        pb.load(path, **COARSE)


def with_tags(change):
    return np.where(WORDS >> 29 == 4, TIME_TAG | change(WORDS.astype(int) % (1 << 29)), WORDS)


@pytest.mark.parametrize(
    ("words", "warning", "duration"),
    [
        (with_tags(lambda tick: np.where(tick == 30, 10**8, tick)), "1 time tag.* out of order", 0.06),
        (with_tags(lambda tick: np.where(tick == 60, 10**8, tick)), "1 time tag.* out of order", 0.059),
        (with_tags(lambda tick: tick + 5000), "first time tag is at 5 s", 0.06),
        (np.append(WORDS, np.zeros(500, int)), "500 words are 0", 0.06),
        (np.append(WORDS, [PROMPT - 1] * 20), "20 of 3020 events name a bin beyond", 0.06),
    ],
)
def test_damage_that_can_be_passed_over_draws_a_warning(tmp_path, words, warning, duration):
    with pytest.warns(InputWarning, match=warning):
        facts = describe(write_list_mode(tmp_path / "a.l", words))
    assert (facts["prompts"], facts["duration_s"]) == (2500, duration)
    assert facts["delays"] <= 520


def test_a_time_without_events_is_no_part_of_its_frame_but_one_without_tags_is(tmp_path):
    path = write_list_mode(tmp_path / "a.l", with_tags(lambda tick: tick + 900 * (tick > 30)))
    with pytest.warns(InputWarning, match="nothing was recorded for 0.9 s"):
        assert pb.load(path, **COARSE).exposure == pytest.approx([0.06], rel=1e-3)
    with pytest.warns(InputWarning, match="nothing was recorded in 1 frame.*first in frame 1"):
        pb.load(path, frames="3x0.32", **COARSE)
    has_lost_tag = (WORDS >> 29 == 4) & (abs(WORDS.astype(int) % (1 << 29) - 30) < 10)
    assert pb.load(write_list_mode(path, WORDS[~has_lost_tag]), **COARSE).exposure == pytest.approx([0.06], rel=1e-3)


def test_events_on_gaps_show_that_the_header_is_anothers(tmp_path):
    shifted = np.where(WORDS >> 31 == 0, WORDS ^ 4, WORDS)
    with pytest.warns(InputWarning, match="lie on the gaps between blocks"):
        pb.load(write_list_mode(tmp_path / "a.l", shifted), **COARSE)


@pytest.mark.parametrize(
    ("words", "keys", "options", "cause"),
    [
        ([], {}, {}, "holds no list mode"),
        (WORDS[WORDS >> 31 == 0], {}, {}, r"found 0 time tag"),
        (np.tile(WORDS, 2), {}, {}, "clock runs backwards after 0.06 s"),
        (WORDS.byteswap(), {}, {}, "not the mMR's list mode"),
        (WORDS, {"!originating system": 1104}, {}, "is 1104, but .* only that of the Biograph mMR"),
        (WORDS, {"%LM event and tag words format (bits)": 64}, {}, "is 64, but only 32"),
        (WORDS, {"%axial compression": 11}, {}, "is 11, but only 1"),
        (WORDS, {"%number of TOF time bins": 13}, {}, "is 13, but only 1"),
        (WORDS, {"horizontal bed translation": "continuous"}, {}, "the bed moved"),
        (WORDS, {"number of rings": 10**9}, {}, "'number of rings' is 1000000000"),
        (WORDS, {"number of rings": 256, "%maximum ring difference": 255, "%number of views": 252,
                 "%number of projections": 200}, {}, "more bins than an event can name"),
        (WORDS, {"gantry crystal radius (cm)": 703}, {}, "the header gives them in cm"),
        (WORDS, {"bin size (cm)": 0.4}, {}, "does not fit the crystal radius"),
        (WORDS, {"%maximum ring difference": 3}, {}, "name a bin beyond the header's sinogram"),
        (WORDS, {"!data offset in bytes": 10**12}, {}, "no list mode after its offset"),
        (WORDS, {}, {"span": 3}, "it must be 1 or 11"),
        (WORDS, {}, {"frames": pb.Frames([5], [1])}, "the file covers 0 to 0.06 s"),
        (WORDS, {}, {"assume": "axial_gap=1"}, "'axial_gap' is unknown"),
    ],
)  # fmt: skip
def test_what_cannot_be_read_is_refused_with_its_cause(tmp_path, words, keys, options, cause):
    with pytest.raises(pb.InputError, match=cause):
        pb.load(write_list_mode(tmp_path / "a.l", words, keys), **options)


@pytest.mark.parametrize("span", [1, 11])
def test_the_normalisation_is_the_sum_of_its_crystal_pairs(tmp_path, span):
    _, addresses, header = opened(write_list_mode(tmp_path / "a.l", WORDS))
    layout = addresses.with_span(span)
    written = Norm()
    expected = written.efficiency(np.arange(SMALL.n_addresses)).reshape(-1, layout.n_lines)
    if span == 11:
        planes, n_planes = SMALL.span_11_planes(*SMALL.sinograms())
        expected = np.stack([expected[planes == plane].sum(0) for plane in range(n_planes)])
    norm = ComponentNorm(written.write(tmp_path / "a.n"), addresses, header)
    np.testing.assert_allclose(norm.efficiency(layout, np.arange(layout.n_planes)[:, None], None), expected, rtol=1e-5)
    planes, lines = np.divmod(np.arange(0, expected.size, 13), layout.n_lines)
    np.testing.assert_allclose(norm.efficiency(layout, planes, lines), expected[planes, lines], rtol=1e-5)
    assert ComponentNorm(tmp_path / "a.n.hdr", addresses, header).digest == norm.digest
    (tmp_path / "a.n.hdr").unlink()
    assert ComponentNorm(tmp_path / "a.n", addresses, header).digest == norm.digest


def test_a_bare_normalisation_may_be_named_like_the_scan(tmp_path):
    path = write_list_mode(tmp_path / "a.l", WORDS)
    (tmp_path / "a.l.hdr").rename(tmp_path / "a.hdr")
    _, addresses, header = opened(path)
    Norm().write(tmp_path / "a.n")
    expected = ComponentNorm(tmp_path / "a.n", addresses, header).digest
    (tmp_path / "a.n.hdr").unlink()
    assert ComponentNorm(tmp_path / "a.n", addresses, header).digest == expected


def test_a_normalisation_that_does_not_fit_is_refused_or_doubted(tmp_path):
    path = write_list_mode(tmp_path / "a.l", WORDS)
    _, addresses, header = opened(path)
    norm = tmp_path / "a.n"
    doubts = {"%study date (yyyy:mm:dd)": "2020:05:04", "%study time (hh:mm:ss GMT+00:00)": "09:00:00"}
    doubts |= {"%energy window lower level (keV) [1]": 350, "%energy window upper level (keV) [1]": 610}
    with pytest.warns(InputWarning), noting_warnings() as noted:
        ComponentNorm(Norm().write(norm, doubts), addresses, header)
    assert "is for [350.0, 610.0] keV" in noted[0]
    assert "365 days apart" in noted[1]
    with pytest.raises(pb.InputError, match="another's normalisation"):
        pb.load(path, norm=Norm().write(norm, {"data offset in bytes [2]": 174752}))
    with pytest.raises(pb.InputError, match="a normalisation is needed here"):
        pb.load(path, norm=path)
    content = Norm().write(norm).read_bytes()
    for damaged, cause in ((content[:-4], "but this file has"), (content[::-1], "are not factors near 1")):
        norm.write_bytes(damaged)
        with pytest.raises(pb.InputError, match=cause):
            pb.load(path, norm=norm)


def read_or_refused(path, norm=None):
    """Whatever the files hold, the only error is an InputError, and no message or fact names the patient."""
    said = []
    with warnings.catch_warnings(), noting_warnings() as noted:
        warnings.simplefilter("ignore", InputWarning)
        try:
            facts = describe(path)
            said.append(json.dumps(facts, allow_nan=False))
            file, addresses, header = opened(path)
            clock = file.totals().clock
            layout = addresses.with_span(11)
            (whole,) = file.framed(pb.Frames([clock.start], [clock.duration]), clock, layout, delays=True)
            assert whole.counts.total <= facts["prompts"]
            assert whole.delays.total <= facts["delays"]
            assert (whole.counts.keys < layout.n_planes * layout.n_lines).all()
            if norm is not None:
                efficiency = ComponentNorm(norm, addresses, header).efficiency(
                    layout, *layout.indices(whole.counts.keys)
                )
                assert (np.isfinite(efficiency) & (efficiency >= 0)).all()
        except pb.InputError as error:
            said.append(str(error))
    assert not any(secret in text for text in said + noted for secret in ("Mustermann", "X4711"))


ANY_WORD = st.integers(0, 2**32 - 1) | st.integers(0, 2**29 - 1).map(lambda tick: TIME_TAG | tick)
ANY_VALUE = st.one_of(
    st.none(),
    st.integers(-2, 600),
    st.floats(),
    st.text(st.characters(exclude_categories=["Cs"]), max_size=12),
    st.sampled_from(["{1,2}", "1e30", "0", "\0", "a" * 5000]),
)
KEYS = [key for key in HEADER | SMALL.keys() if "patient name" not in key] + [
    *("image duration (sec)", "%total listmode word counts", "!data offset in bytes", "bin size (cm)"),
    *("start horizontal bed position (mm)", "tracer activity at time of injection (Bq)"),
]


@FUZZ
@given(changes=st.dictionaries(st.integers(0, 399), ANY_WORD, max_size=12), n_bytes=st.integers(0, 1600))
def test_fuzzed_words(tmp_path, changes, n_bytes):
    words = WORDS[:400].copy()
    words[list(changes)] = list(changes.values())
    path = write_list_mode(tmp_path / "a.l", words)
    read_or_refused(path)
    path.write_bytes(words.tobytes()[:n_bytes])
    read_or_refused(path)


@FUZZ
@given(keys=st.dictionaries(st.sampled_from(KEYS), ANY_VALUE, min_size=1, max_size=3), by_header=st.booleans())
def test_fuzzed_headers(tmp_path, keys, by_header):
    path = write_list_mode(tmp_path / "a.l", WORDS[:400], keys)
    read_or_refused(tmp_path / "a.l.hdr" if by_header else path)


@FUZZ
@given(changes=st.dictionaries(st.integers(0, 4000), ANY_WORD, max_size=3))
def test_fuzzed_normalisations(tmp_path, changes):
    norm = Norm().write(tmp_path / "a.n")
    values = np.fromfile(norm, "<u4")
    values[list(changes)] = list(changes.values())
    values.tofile(norm)
    read_or_refused(write_list_mode(tmp_path / "a.l", WORDS[:400]), norm)
