"""The decoder, held to the official package in several releases."""

import json
import tracemalloc

import numpy as np
import pytest
from petsird_files import (
    PATIENT,
    RELEASES,
    Writer,
    encoded,
    official,
    random_events,
    shifted,
    two_rings,
    with_schema,
    write_small_scan,
)

import pgdk_bridge as pb
from pgdk_bridge.compiled.yardl import read_varints
from pgdk_bridge.scanners.petsird import file as file_module
from pgdk_bridge.scanners.petsird.detectors import Detectors
from pgdk_bridge.scanners.petsird.efficiencies import StoredEfficiencies
from pgdk_bridge.scanners.petsird.file import PetsirdFile
from pgdk_bridge.workflow.info import describe

OLDEST = "0.7.2"
ALL_RELEASES = [None, *sorted({OLDEST, *(folder.name for folder in RELEASES.glob("0.*"))})]


def our_events(path):
    """Rows of start, stop, is_prompt, two types, two bins and the TOF index."""
    rows = [np.empty((0, 8), int)]
    for chunk in PetsirdFile(path).chunks():
        of_lists = (chunk.start[chunk.block], chunk.stop[chunk.block], chunk.is_prompt, chunk.first_type)
        columns = [chunk.per_event(values) for values in (*of_lists, chunk.second_type)]
        rows.append(np.column_stack([*columns, chunk.first_bin, chunk.second_bin, chunk.tof_index]))
    return np.concatenate(rows)


def official_events(path, package):
    rows = []
    with package.BinaryPETSIRDReader(str(path)) as reader:
        reader.read_header()
        for block in reader.read_time_blocks():
            if not isinstance(block, package.TimeBlock.EventTimeBlock):
                continue
            time = block.value.time_interval
            for is_prompt, lists in ((1, block.value.prompt_events), (0, block.value.delayed_events)):
                for a, row in enumerate(lists or []):
                    for b, events in enumerate(row):
                        rows += [(time.start, time.stop, is_prompt, a, b, *e.detection_bins, e.tof_idx) for e in events]
    return np.array(rows)


def blocks_of_every_kind(writer):
    package, scanner = writer.package, writer.scanner
    rng = np.random.default_rng(0)
    others = {"triple_events": [[[[package.TripleEvent(detection_bins=[1, 200, 70_000], tof_indices=[1, 2])]]]]}
    if hasattr(package, "SingleEvent"):  # from release 0.8 on
        single = package.SingleEvent(detection_bin=300, time_offset_in_time_block=4_000_000_000)
        others["single_events"] = [[single] * 3, []]
    histogram = package.SinglesHistogramTimeBlock()
    name = next(name for name in vars(histogram) if name != "time_interval")
    counts = np.array([0, 2**63, 5], np.uint64)
    histograms = [counts if name == "singles_histograms" else counts.tolist()]
    blocks = []
    for start in (0, 100, 20_000, 4_000_000_000):
        prompts, delays = (random_events(scanner, lambda *_, rate=rate: rate, rng) for rate in (0.002, 0.0005))
        blocks += [
            writer.block("ExternalSignalTimeBlock", start, start, signal_id=3, signal_values=[1.5, -2.0, 1e-30]),
            writer.events(start, start + 100, prompts, delays, **others),
            writer.events(start + 100, start + 100, prompts[:0]),
            writer.dead_time(start, start + 100, rng.random(scanner.n_bins), lambda a, b: np.ones((3, 3))),
            writer.bed(start, shifted([0, 0, 1])),
            writer.gantry(start, np.eye(4)),
            writer.block("SinglesHistogramTimeBlock", start, start + 100, **{name: histograms}),
        ]
    largest = package.CoincidenceEvent(detection_bins=[2**32 - 1, 2**28], tof_idx=2**21)
    blocks[1].value.prompt_events[0][0].append(largest)
    return blocks


@pytest.mark.parametrize("release", ALL_RELEASES)
def test_events_are_those_of_the_official_reader(release, tmp_path, monkeypatch):
    writer = Writer(two_rings(), release)
    blocks = blocks_of_every_kind(writer)
    path = writer.write(tmp_path / "scan.bin", blocks)
    expected = official_events(path, writer.package)
    assert len(expected) > 1000
    assert np.array_equal(our_events(path), expected)
    facts = describe(path)
    assert (facts["prompts"], facts["delays"]) == (expected[:, 2].sum(), (expected[:, 2] == 0).sum())
    assert not any(secret in json.dumps(facts) for secret in PATIENT)
    # Chunks that are shorter than a block, and a run for each block.
    monkeypatch.setattr(file_module, "_CHUNK_BYTES", 37)
    assert np.array_equal(our_events(writer.write(path, blocks, in_one_run=False)), expected)
    monkeypatch.setattr(file_module, "_CHUNK_BYTES", 1 << 20)
    monkeypatch.setattr(file_module, "_MOST_ROWS", 9)
    assert np.array_equal(our_events(path), expected)


@pytest.mark.parametrize("release", ALL_RELEASES)
def test_crystals_and_efficiencies_are_those_that_were_written(release, tmp_path):
    scanner = two_rings()
    stored = PetsirdFile(Writer(scanner, release).write(tmp_path / "scan.bin", [])).header["scanner"]
    detectors = Detectors(stored)
    np.testing.assert_allclose(detectors.centres, scanner.centres, atol=1e-4)
    efficiencies = StoredEfficiencies(detectors, stored["detectionEfficiencies"])
    later, earlier = np.tril_indices(scanner.n_bins, -1)
    expected = scanner.efficiency(later, earlier)
    np.testing.assert_allclose(efficiencies.of_bins(earlier, later), expected, rtol=1e-5)
    of_crystals = np.zeros((detectors.n_crystals,) * 2)
    np.add.at(of_crystals, (scanner.crystal[later], scanner.crystal[earlier]), expected)
    found = np.zeros_like(of_crystals)
    for first, second, _ in efficiencies.pairs(lambda _, others: others >= 0):
        np.add.at(found, (first, second), efficiencies(first, second))
    np.testing.assert_allclose(found, of_crystals, rtol=1e-5)


def test_crystals_and_efficiencies_are_those_of_the_official_helpers(tmp_path):
    from petsird import helpers
    from petsird.helpers.geometry import get_detecting_box

    scanner = two_rings(calibration_factor=0.25)
    writer = Writer(scanner)
    stored = PetsirdFile(writer.write(tmp_path / "scan.bin", [])).header["scanner"]
    detectors = Detectors(stored)
    efficiencies = StoredEfficiencies(detectors, stored["detectionEfficiencies"])
    information = writer.header.scanner
    for earlier, later in np.sort(np.random.default_rng(0).integers(scanner.n_bins, size=(200, 1, 2))).transpose(
        0, 2, 1
    ):
        types = [int(scanner.type[bins[0]]) for bins in (later, earlier)]
        own = [int(scanner.own_bin[bins[0]]) for bins in (later, earlier)]
        expected = helpers.get_detection_efficiency(information, types, *own)
        assert efficiencies.calibration_factor * efficiencies.of_bins(later, earlier)[0] == pytest.approx(
            expected, 1e-5
        )
        box = get_detecting_box(information, types[0], helpers.expand_detection_bin(information, types[0], own[0]))
        centre = np.mean([corner.c for corner in box.corners], 0)
        np.testing.assert_allclose(detectors.centres[detectors.crystal_of[later[0]]], centre, atol=1e-3)


def test_an_old_file_may_fill_only_the_upper_half_of_its_tables(tmp_path):
    scanner = two_rings()
    writer = Writer(scanner, OLDEST)
    stored = writer.header.scanner.detection_efficiencies
    stored.module_pair_sgidlut[1][0][:] = -1
    for a in (0, 1):
        lookup = stored.module_pair_sgidlut[a][a]
        lookup[np.tril_indices(len(lookup))] = -1
        for table in stored.module_pair_efficiencies_vectors[a][a]:
            table.values = table.values.T.copy()
    header = PetsirdFile(writer.write(tmp_path / "scan.bin", [])).header["scanner"]
    later, earlier = np.tril_indices(scanner.n_bins, -1)
    found = StoredEfficiencies(Detectors(header), header["detectionEfficiencies"]).of_bins(later, earlier)
    np.testing.assert_allclose(found, scanner.efficiency(later, earlier), rtol=1e-5)


def test_varints_are_those_of_plain_numpy():
    rng = np.random.default_rng(0)
    data = np.frombuffer(bytearray(b"".join(encoded(int(n)) for n in 2 ** rng.uniform(0, 32, 500))), np.uint8)
    starts = np.flatnonzero(np.concatenate([[True], data[:-1] < 128]))
    place = np.arange(len(data)) - np.repeat(starts, np.diff(starts, append=len(data)))
    expected = np.add.reduceat((data & 127).astype(np.int64) << 7 * place, starts)
    values = np.empty(500, np.uint32)
    assert read_varints(data, 0, values) == len(data)
    assert np.array_equal(values, expected)
    assert read_varints(data[:-1], 0, values) == len(data)  # one past the end of these
    assert read_varints(np.frombuffer(bytearray(encoded(2**32)), np.uint8), 0, values[:1]) == -1


def field_of(definition, name):
    return next(field for field in definition["fields"] if field["name"] == name)


def test_the_order_of_fields_is_the_schemas(tmp_path):
    path = write_small_scan(tmp_path / "scan.bin")
    before = our_events(path)

    def swap(_, types):
        types["CoincidenceEvent"]["fields"].reverse()
        types["TimeInterval"]["fields"].reverse()
        field_of(types["EventTimeBlock"], "promptEvents")["name"] = "was prompts"
        field_of(types["EventTimeBlock"], "delayedEvents")["name"] = "promptEvents"

    assert np.array_equal(
        our_events(with_schema(path, swap))[:, [1, 0, 7, 5, 6]], before[before[:, 2] == 0][:, [0, 1, 5, 6, 7]]
    )


UNKNOWN_LAYOUTS = {
    "protocol 'MRD', not of PETSIRD": lambda schema, _: schema["protocol"].update(name="MRD"),
    "EventTimeBlock has no field promptEvents": lambda _, t: field_of(t["EventTimeBlock"], "promptEvents").update(
        name="x"
    ),
    "new field 'weight'": lambda _, t: t["CoincidenceEvent"]["fields"].append({"name": "weight", "type": "float32"}),
    "new field 'gain'": lambda _, t: t["DetectionEfficiencies"]["fields"].append({"name": "gain", "type": "float32"}),
    "tofIdx does not hold unsigned": lambda _, t: field_of(t["CoincidenceEvent"], "tofIdx").update(type="float32"),
    "tofResolution has other dim": lambda _, t: field_of(t["ScannerInformation"], "tofResolution").update(
        type="float32"
    ),
    "does not define the type 'float16'": lambda _, t: t["DetectionBin"].update(type="float16"),
    "contain themselves": lambda _, t: t["DetectionBin"].update(type="PETSIRD.DetectionBin"),
}


@pytest.mark.parametrize("message", UNKNOWN_LAYOUTS)
def test_an_unknown_layout_is_refused_by_name(message, tmp_path):
    path = with_schema(write_small_scan(tmp_path / "scan.bin"), UNKNOWN_LAYOUTS[message])
    with pytest.raises(pb.InputError, match=f"scan.bin: .*{message}"):
        describe(path)


def test_blocks_of_an_unknown_kind_are_skipped_with_a_warning(tmp_path):
    path = write_small_scan(tmp_path / "scan.bin")
    prompts = describe(path)["prompts"]
    with_schema(path, lambda _, types: types["TimeBlock"]["type"][4].update(tag="GainDrift"))
    with pytest.warns(pb.InputWarning, match="1 time block.* unknown kind 'GainDrift'"):
        assert describe(path)["prompts"] == prompts


def test_other_encodings_are_refused_by_name(tmp_path):
    path = tmp_path / "scan.ndjson"
    with official().NDJsonPETSIRDWriter(str(path)) as writer:
        writer.write_header(official().Header())
        writer.write_time_blocks([])
    with pytest.raises(pb.InputError, match="this is JSON, but only PETSIRD's binary form"):
        pb.load(path)
    path.write_bytes(b"yardl\x02\0\0\0")
    with pytest.raises(pb.InputError, match="encoding has the version 2"):
        pb.load(path)


def test_memory_does_not_grow_with_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr(file_module, "_CHUNK_BYTES", 1 << 18)  # so that the shorter file has many too
    writer = Writer(two_rings())
    header = writer.write(tmp_path / "empty.bin", []).read_bytes()[:-1]
    prompts = random_events(writer.scanner, lambda *_: 0.01, np.random.default_rng(0))
    run = writer.write(tmp_path / "one.bin", [writer.events(0, 1, prompts)]).read_bytes()[len(header) : -1]
    describe(tmp_path / "one.bin")
    peaks = []
    for n_runs in (500, 2500):
        (tmp_path / "long.bin").write_bytes(header + run * n_runs + b"\0")
        tracemalloc.start()
        assert describe(tmp_path / "long.bin")["prompts"] == n_runs * len(prompts)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 0.01 * 2000 * len(run)
