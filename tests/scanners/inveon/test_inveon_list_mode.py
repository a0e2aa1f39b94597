import json
import tracemalloc
from collections import Counter
from unittest import mock

import nibabel as nib
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from inveon_files import TINY, event, tag, write_list_mode

import pgdk_bridge as pb
from pgdk_bridge.scanners.inveon import write
from pgdk_bridge.scanners.inveon.files import open_file
from pgdk_bridge.scanners.inveon.options import Assumptions
from pgdk_bridge.scanners.inveon.packets import PacketStream

SECOND = 5000
# One prompt and one delay in the first second, two prompts in the second, and packets of other kinds between them.
PACKETS = [
    event(16, 0),
    tag(-SECOND),
    event(32 + 16, 3 * 32, prompt=False, other_bits=7 << 44 | 15 << 38 | 3 << 36 | 3 << 17),
    0xA3 << 36 | 12345,
    0x8 << 40 | 99,
    0xC1 << 36,
    tag(0),
    event(0, 16),
    event(16, 0),
    tag(2 * SECOND - 1 - SECOND),
]
CHUNK_PACKETS = "pgdk_bridge.scanners.inveon.packets._CHUNK_PACKETS"
quietly = pytest.mark.filterwarnings("ignore:.*(--norm|--dead-time)")


def decoded(path, chunk_packets=1000):
    with mock.patch(CHUNK_PACKETS, chunk_packets):
        return [row for chunk in PacketStream(path) for row in zip(*(a.tolist() for a in chunk), strict=True)]


def plain_decoder(packets):
    """None if the clock runs backwards by more than a second, or past its range."""
    rows, origin, now = [], None, 0
    for packet in packets:
        if not packet >> 43 & 1:
            rows.append((now, packet >> 19 & 0x1FFFF, packet & 0x1FFFF, bool(packet >> 42 & 1)))
        elif packet >> 36 & 0xFF == 0xA0:
            origin = packet if origin is None else origin
            step = (packet - origin - now + 2**31) % 2**32 - 2**31
            if step < -SECOND or now + step >= 2**32:
                return None
            now += max(step, 0)
    return rows


def test_packets_mean_what_the_format_says(tmp_path):
    rows = decoded(write_list_mode(tmp_path / "a.lst", PACKETS))
    assert rows == [(0, 16, 0, True), (0, 48, 96, False), (SECOND, 0, 16, True), (SECOND, 16, 0, True)]


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=150)
@given(
    st.lists(
        st.integers(0, 2**48 - 1) | st.integers(-6000, 6000).map(tag) | st.integers(0, 2**32).map(tag), max_size=40
    ),
    st.integers(1, 9),
)
def test_any_packets_decode_as_the_plain_decoder_does(tmp_path, packets, chunk):
    path, expected = write_list_mode(tmp_path / "a.lst", packets), plain_decoder(packets)
    if expected is None:
        with pytest.raises(pb.InputError, match=r"a\.lst: the clock runs backwards at byte"):
            decoded(path, chunk_packets=chunk)
    else:
        assert decoded(path, chunk_packets=chunk) == expected


def test_framing_agrees_with_a_plain_histogram(tmp_path, monkeypatch):
    rng, rows, packets = np.random.default_rng(0), [], []
    for tick in range(0, 6 * SECOND, 50):
        new = [(tick, *rng.integers(194, size=2).tolist(), bool(rng.random() < 0.7)) for _ in range(10)]
        rows, packets = rows + new, [*packets, tag(77 + tick), *(event(*row[1:]) for row in new)]
    file, frames = (
        open_file(write_list_mode(tmp_path / "a.lst", packets), Assumptions()),
        pb.Frames([0, 1, 4], [1, 1.5, 1]),
    )
    layout = file.layout.with_span(3)
    line_of = {tuple(pair): line for line, pair in enumerate(layout.crystals.T.tolist())}
    monkeypatch.setattr("pgdk_bridge.scanners.cylindrical.bins._MERGE_AT", 100)
    monkeypatch.setattr(CHUNK_PACKETS, 333)
    for start, end, found in zip(frames.start, frames.end, file.framed(frames, layout), strict=True):
        for is_prompt, bins in zip((True, False), found, strict=True):
            expected = Counter(
                line_of[a % 32, b % 32] * 27 + layout.plane_of[a // 32, b // 32]
                for tick, first, second, prompt in rows
                for a, b in ((first, second), (second, first))
                if prompt == is_prompt
                and start <= tick / SECOND < end
                and max(a, b) < 192
                and (a % 32, b % 32) in line_of
            )
            assert list(zip(*bins, strict=True)) == sorted(expected.items()) != []


def test_info_and_convert(tmp_path, pgdk):
    path = write_list_mode(tmp_path / "a.lst", PACKETS)
    facts = json.loads(pgdk("info", f"{path}.hdr", "--json").out)
    assert [facts[key] for key in ("prompts", "delays", "duration_s", "rings")] == [3, 1, 2, 6]
    assert pgdk("convert", path, "-o", tmp_path / "a.nii", "--frames", "2x1").code == 0
    trues = nib.load(tmp_path / "a.nii").get_fdata()
    assert {tuple(at): trues[tuple(at)] for at in np.argwhere(trues)} == {
        (6, 0, 0, 0): 1,
        (6, 0, 13, 0): -1,
        (6, 0, 0, 1): 2,
    }


@quietly
def test_a_header_needs_only_the_model_and_the_geometry(tmp_path):
    path = write_list_mode(
        tmp_path / "a.lst", PACKETS, {"file_type": None, "subject_orientation": None, "isotope_half_life": None}
    )
    with pytest.warns(pb.InputWarning) as told:
        scan = pb.load(path, frames="2x1")
    assert all(any(word in str(w.message) for w in told) for word in ("decay is not", "no dead-time model", "--norm"))
    assert scan.frame_counts.tolist() == [1, 2]
    assert scan.sidecar["ImageDecayCorrected"] is False
    assert scan.sidecar["Corrections"]["DeadTime"] == "none"
    bare = write_list_mode(tmp_path / "b.lst", PACKETS, dict.fromkeys(TINY) | {"model": 5001})
    assert open_file(bare, Assumptions()).layout.n_planes == 6400


@quietly
def test_a_file_that_ends_early_is_read_up_to_there(tmp_path):
    path = write_list_mode(tmp_path / "a.lst", PACKETS)
    path.write_bytes(path.read_bytes() + b"\1\2\3\4")
    with pytest.warns(pb.InputWarning) as told:
        scan = pb.load(path, frames="1x1,3x4")
    assert all(any(words in str(w.message) for w in told) for words in ("4 byte(s) into a packet", "leaves 2 of 4"))
    assert (scan.frames.duration.tolist(), scan.frame_counts.tolist()) == ([1, 1], [1, 2])


@quietly
@pytest.mark.parametrize(
    ("packets", "keys", "options", "cause"),
    [
        (PACKETS, {"model": 2500}, {}, "model is 2500 .*known only for the Inveon"),
        (PACKETS, {"model": None}, {}, "model is missing"),
        ([], {}, {}, "empty"),
        ([event(0, 16)] * 9, {}, {}, "0 time tag"),
        ([tag(0), event(9000, 16), tag(9)], {}, {}, "beyond the 192"),
        (PACKETS, {}, {"frames": pb.Frames([5], [1])}, "covers 0 to 2 s"),
        (PACKETS, {"isotope_half_life": None}, {"decay_to": 5}, "isotope_half_life"),
    ],
)
def test_bad_list_mode_names_the_file_and_the_cause(tmp_path, packets, keys, options, cause):
    with pytest.raises(pb.InputError, match=rf"a\.lst.*{cause}"):
        pb.load(write_list_mode(tmp_path / "a.lst", packets, keys), **options)


@quietly
def test_another_model_and_a_late_first_tag_can_be_assumed(tmp_path):
    path = write_list_mode(tmp_path / "a.lst", PACKETS, {"model": 2500})
    scan = pb.load(path, frames=pb.Frames([4], [1]), assume="inveon_packets=true,first_tag_time=3")
    assert scan.frame_counts.tolist() == [2]


def test_memory_does_not_grow_with_the_file(tmp_path):
    def peak(seconds):
        packets = np.full((seconds, 100_000), event(0, 16), np.uint64)
        packets[:, 0] = write.time_packets(np.arange(seconds) * SECOND)
        path = write_list_mode(tmp_path / "a.lst", [])
        path.write_bytes(write.packet_bytes(packets.ravel()))
        file = open_file(path, Assumptions())
        tracemalloc.start()
        assert sum(p.total for p, _ in file.framed(pb.Frames.parse(f"{seconds}x1"), file.layout)) == seconds * 99_999
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(3)
    assert peak(60) < 1.2 * peak(6)
