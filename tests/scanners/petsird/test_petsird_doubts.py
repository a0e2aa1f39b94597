"""Framing, randoms, and files that are cut, damaged or odd."""

import numpy as np
import pytest
from petsird_files import Ring, Scanner, Writer, cylinder_events, official, random_events, two_rings

import pgdk_bridge as pb
from pgdk_bridge.scanners.pairs import randoms
from pgdk_bridge.scanners.petsird.detectors import Detectors
from pgdk_bridge.scanners.petsird.efficiencies import StoredEfficiencies
from pgdk_bridge.scanners.petsird.file import PetsirdFile
from pgdk_bridge.workflow.info import describe

WHOLE_BORE = {"shape": (12, 12, 3), "voxel_size": (8, 8, 8), "tof": False}


@pytest.fixture
def writer():
    return Writer(Scanner([Ring(8, 4, 2, 8.0, 0.0, radius=45.0)]))


@pytest.fixture
def prompts(writer):
    return cylinder_events(writer.scanner, 0.1, np.random.default_rng(0), radius=15)


@pytest.fixture
def load(writer, tmp_path):
    def written_and_loaded(blocks, *, dead_time=True, **options):
        blocks = [writer.dead_time(0, 100_000), *blocks] if dead_time else blocks
        return pb.load(writer.write(tmp_path / "scan.bin", blocks), **WHOLE_BORE | {"randoms": False} | options)

    return written_and_loaded


def test_frames_take_the_blocks_of_their_time_in_any_order(writer, prompts, load):
    blocks = [writer.events(100 * n, 100 * n + 100, prompts[: n + 1]) for n in (0, 1, 2, 5, 4, 3, 6)]
    assert load(blocks, frames="3x0.1,0.4").frame_counts.tolist() == [1, 2, 3, 22]
    assert load(blocks, frames=pb.Frames([0.1, 0.5], [0.2, 0.1])).frame_counts.tolist() == [5, 6]
    assert load(blocks[1:]).frames.start.tolist() == [0.1]
    with pytest.warns(pb.InputWarning, match="covers 0 to 0.7 s.* cut to fit"):
        assert load(blocks, frames="3x0.5").frames.duration.tolist() == pytest.approx([0.5, 0.2])


def test_short_frames_are_cut_to_the_last_millisecond(writer, prompts, load):
    blocks = [writer.events(n, n + 1, prompts[:5]) for n in range(6)]
    for frames, milliseconds in (("10x0.001", [1] * 6), ("0.004,0.003", [4, 2])):
        with pytest.warns(pb.InputWarning, match="cut to fit"):
            np.testing.assert_allclose(load(blocks, frames=frames).frames.duration * 1000, milliseconds)


def test_a_block_that_a_frame_cuts_is_shared_evenly(writer, prompts, load):
    with pytest.warns(pb.InputWarning, match="edges of 2 frame.* cut through long blocks"):
        scan = load([writer.events(0, 1000, prompts)], frames="0.25,0.75")
    np.testing.assert_allclose(scan.frame_counts, np.array([0.25, 0.75]) * len(prompts), atol=3)
    # The events are sorted by crystal, so the first quarter of them would all lie to one side.
    early, late = (scan.events(frame)[0] for frame in (0, 1))
    seen = [events.projector.adjoint(events.counts / events.counts.sum()) for events in (early, late)]
    assert np.abs(seen[0] - seen[1]).sum() < 0.1 * seen[1].sum()


def test_a_pause_draws_a_warning_but_omitted_empty_blocks_do_not(writer, prompts, load):
    load([writer.events(start, start + 1, prompts[:1]) for start in range(0, 5000, 250)])
    load([writer.events(start, start + 9, prompts[:900]) for start in range(0, 30, 10)])
    with pytest.warns(pb.InputWarning, match="nothing was recorded for 2 s, and for 50% of frame 0"):
        scan = load([writer.events(0, 1000, prompts), writer.events(3000, 4000, prompts)])
    assert scan.exposure == pytest.approx([2], rel=1e-3)
    assert load([writer.events(n, n + 1000, prompts) for n in (0, 2000, 1000)]).exposure == pytest.approx([3], rel=1e-3)
    hour = [writer.events(0, 1000, prompts), writer.events(6000, 7000, prompts), writer.events(7000, 3600_000, prompts)]
    with pytest.warns(pb.InputWarning, match="nothing was recorded for 5 s"):
        load(hour, frames="7")


def test_a_cut_file_is_read_to_its_last_whole_block(writer, prompts, tmp_path):
    blocks = [writer.events(n, n + 1, prompts[:3], prompts[:1]) for n in range(3)]
    path = tmp_path / "scan.bin"
    ends = [writer.write(path, blocks[:n], in_one_run=False).stat().st_size - 1 for n in range(4)]
    data = path.read_bytes()
    for size in range(ends[0], len(data)):
        path.write_bytes(data[:size])
        with pytest.warns(pb.InputWarning, match="cut short.* last whole time block"):
            assert describe(path)["prompts"] == 3 * (np.searchsorted(ends, size, side="right") - 1)
    path.write_bytes(data + data)
    with pytest.warns(pb.InputWarning, match=f"{len(data)} of its .* follow the end"):
        assert describe(path)["prompts"] == 9
    path.write_bytes(data[: ends[0] - 1])
    with pytest.raises(pb.InputError, match="ends inside its header"):
        describe(path)


def test_what_is_missing_is_said_and_taken_as_one(writer, prompts, load):
    writer.header.exam = None
    writer.header.scanner.detection_efficiencies = official().DetectionEfficiencies()
    with pytest.warns(pb.InputWarning) as caught:
        scan = load([writer.events(0, 1000, prompts)], dead_time=False, randoms=None)
    for words in ("no efficiencies", "no DeadTimeTimeBlock", "decay is not corrected", "no delays"):
        assert sum(words in str(warning.message) for warning in caught) == 1
    assert set(scan.sidecar["Corrections"].values()) == {"none"}
    assert scan.exposure.tolist() == [1]
    first, second = np.triu_indices(len(writer.scanner.centres), 1)
    all_pairs = pb.LineProjector(writer.scanner.centres[first], writer.scanner.centres[second], scan.grid)
    assert scan.sensitivity.sum() == pytest.approx(all_pairs.adjoint(np.ones(len(first))).sum(), rel=0.01)


@pytest.mark.parametrize(("value", "expected"), [("40565003", "C11"), ("C-111A1", "F18")])
def test_a_nuclide_is_known_by_its_code(writer, prompts, load, value, expected):
    tracer = writer.header.exam.radiopharmaceuticals[0]
    tracer.radionuclide_code_sequence = official().DICOMBasicCodeSequence(code_value=value)
    assert load([writer.events(0, 1000, prompts)]).sidecar["TracerRadionuclide"] == expected


def test_events_that_the_header_rules_out_are_left_out(writer, prompts, load):
    strays = prompts[:100] + np.array([0, 0, 50])
    neighbours = np.tile([1, 0, 5], (200, 1))
    with pytest.warns(pb.InputWarning) as caught:
        scan = load([writer.events(0, 1000, np.concatenate([prompts, strays, neighbours]))], tof=None)
    messages = " ".join(str(warning.message) for warning in caught)
    assert "200 of" in messages and "whose efficiency or alive fraction in the file is 0" in messages
    if scan.sidecar["TimeOfFlight"]:
        assert "100 of" in messages and "that the header lacks" in messages
        assert scan.frame_counts.tolist() == [len(prompts)]


def test_a_dead_module_leaves_the_sensitivity(writer, prompts, load):
    scanner = writer.scanner
    is_alive = scanner.module > 0
    events = writer.events(0, 1000, prompts[is_alive[prompts[:, :2]].all(1)])
    by_dead_time = load([writer.dead_time(0, 1000, is_alive), events], dead_time=False)
    whole = load([events])
    writer.header.scanner.detection_efficiencies.detection_bin_efficiencies = [(scanner.of_bins * is_alive).tolist()]
    np.testing.assert_allclose(by_dead_time.sensitivity, load([events]).sensitivity, rtol=1e-5)
    assert by_dead_time.sensitivity.sum() < 0.85 * whole.sensitivity.sum()


def test_a_module_that_dies_during_the_scan_lowers_no_frame(writer, prompts, load):
    is_alive = writer.scanner.module > 0
    seen = prompts[is_alive[prompts[:, :2]].all(1)]
    before = [writer.dead_time(0, 500), writer.events(0, 500, prompts)]
    after = [writer.dead_time(500, 1000, is_alive), writer.events(500, 1000, seen)]
    with pytest.warns(pb.InputWarning, match="left out"):
        scan = load(before + after, frames="2x0.5", dead_time=False)
    assert scan.frame_counts.tolist() == [len(seen)] * 2 and len(seen) < 0.9 * len(prompts)
    np.testing.assert_allclose(scan.sensitivity, load(after, frames=None, dead_time=False).sensitivity, rtol=1e-5)
    with pytest.raises(pb.InputError, match="100% of the detectors have an alive fraction of 0 for a part"):
        load([*before, writer.dead_time(500, 1000, 0 * is_alive), after[1]], frames="2x0.5", dead_time=False)


@pytest.mark.parametrize("release", [None, "0.8.0"])
def test_even_dead_time_keeps_whole_counts(release, writer, prompts, tmp_path):
    writer = Writer(writer.scanner, release)
    alive = writer.dead_time(0, 1000, np.full(writer.scanner.n_bins, 0.9), lambda a, b: np.full((8, 8), 0.7))
    path = writer.write(tmp_path / "scan.bin", [writer.events(0, 1000, prompts), alive])
    scan = pb.load(path, randoms=False, half_life=6586.2, **WHOLE_BORE)
    assert scan.exposure[0] == pytest.approx(0.9 * 0.9 * 0.7, rel=1e-3)
    assert not (scan.events(0)[0].counts % 1).any()


def test_an_event_counts_by_the_alive_fraction_of_its_pair_and_its_time(writer, load):
    rng = np.random.default_rng(0)
    of_bins, of_modules = rng.uniform(0.5, 1, (2, writer.scanner.n_bins)), rng.uniform(0.5, 1, (2, 8, 8))
    blocks = [writer.dead_time(500 * n, 500 * n + 500, of_bins[n], lambda a, b, n=n: of_modules[n]) for n in (1, 0)]
    events = np.array([[35, 2, 0], [50, 20, 0]])
    scan = load([writer.events(0, 500, events), writer.events(500, 1000, events), *blocks], dead_time=False)
    alive = [of_bins[n, a] * of_bins[n, b] * of_modules[n, a // 8, b // 8] for a, b, _ in events for n in (0, 1)]
    np.testing.assert_allclose(scan.events(0)[0].counts / scan.exposure[0], 1 / np.array(alive), rtol=1e-3)
    assert scan.frame_counts[0] == pytest.approx(4)


def efficiencies_of(header):
    return header.scanner.detection_efficiencies


FAULTS = {
    "detectionBinEfficiencies has the shape": lambda h: efficiencies_of(h).detection_bin_efficiencies[0].pop(),
    "detectionBinEfficiencies holds nan": lambda h: (
        efficiencies_of(h).detection_bin_efficiencies[0].__setitem__(0, np.nan)
    ),
    "names the table 1, but there are only 1": lambda h: (
        efficiencies_of(h).module_pair_efficiencies_vectors[0][0].__delitem__(slice(1, 3))
    ),
    "one value for each pair of the 8": lambda h: efficiencies_of(h).module_pair_sgidlut[0][0].pop(),
    "calibrationFactor is -1": lambda h: setattr(efficiencies_of(h), "calibration_factor", -1.0),
    "tofBinEdges must rise": lambda h: h.scanner.tof_bin_edges[0][0].edges.__imul__(-1),
    "has 0 types of module": lambda h: h.scanner.scanner_geometry.replicated_modules.clear(),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_faulty_header_is_refused_by_its_field(message, writer, prompts, load):
    FAULTS[message](writer.header)
    with pytest.raises(pb.InputError, match=f"scan.bin: .*{message}"):
        load([writer.events(0, 1000, prompts)], tof=None)


def test_sizes_are_checked_before_anything_is_allocated(writer, prompts, load):
    modules = writer.header.scanner.scanner_geometry.replicated_modules[0]
    modules.transforms *= 1000
    modules.object.detecting_elements.transforms *= 1000
    with pytest.raises(pb.InputError, match="has 64000000 crystal"):
        load([])


def fitted_randoms(scanner, writer, expected, tmp_path):
    """For each of two frames: the fitted and the true randoms of all pairs of crystals in coincidence."""
    header = PetsirdFile(writer.write(tmp_path / "scan.bin", [])).header["scanner"]
    efficiencies = StoredEfficiencies(Detectors(header), header["detectionEfficiencies"])
    delays = randoms.Delays(efficiencies, 2)
    later, earlier, _ = scanner.pairs()
    n_crystals = len(scanner.centres)
    pairs, pair_of = np.unique(scanner.crystal[later] * n_crystals + scanner.crystal[earlier], return_inverse=True)
    for frame in range(2):
        drawn = random_events(scanner, expected[frame], np.random.default_rng(frame))
        delays.add(np.full(len(drawn), frame), *scanner.crystal[drawn[:, :2]].T, np.ones(len(drawn)))
    model = randoms.PairRandoms(delays, efficiencies, np.ones(2))
    return [
        (model.at(frame, *np.divmod(pairs, n_crystals)), np.bincount(pair_of, expected[frame](later, earlier)))
        for frame in range(2)
    ]


@pytest.mark.parametrize("says_which_pairs", [True, False])
def test_randoms_have_far_less_noise_than_the_delays(says_which_pairs, tmp_path):
    scanner = two_rings()
    writer = Writer(scanner)
    if not says_which_pairs:
        writer.header.scanner.detection_efficiencies = official().DetectionEfficiencies()
    side = scanner.ends(np.arange(scanner.n_bins))[:, 0] / 80
    singles = [scanner.of_bins * (1 + side / 4), scanner.of_bins * (1 - side / 4) / 2]
    # Pairs of the two types have half the coincidence window.
    expected = [lambda a, b, s=s: s[a] * s[b] / (1 + (scanner.type[a] != scanner.type[b])) for s in singles]
    for fitted, true in fitted_randoms(scanner, writer, expected, tmp_path):
        assert fitted.sum() == pytest.approx(true.sum(), rel=0.03)
        assert np.std(fitted / true) < np.sqrt(np.mean(1 / true)) / 5  # the noise of the delays themselves
