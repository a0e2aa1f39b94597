"""Text, JSON, timing files, curve tables and blood files as people save them."""

import json
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pgdk_bridge as pb
from pgdk_bridge.fitting.tables.blood import Quantity, read_recording
from pgdk_bridge.fitting.tables.curves import read_curves, unit_factor
from pgdk_bridge.io.tables.dead_time import read_dead_time
from pgdk_bridge.io.tables.label_names import read_label_names
from pgdk_bridge.io.tables.table import parse_table
from pgdk_bridge.io.tables.time_columns import time_columns
from pgdk_bridge.io.tables.timing import read_timing
from pgdk_bridge.io.text import read_json, read_text

START, DURATION = [0, 15, 30, 90], [15, 15, 30, 1410]
VALUES = [[0, -0.25, 1234.5, 980], [0.5, 12, 1.234, 7]]
CLEAN = "start[s],end[s],cerebellum,left striatum\n0,15,0,0.5\n15,30,-0.25,12\n30,60,1234.5,1.234\n90,1500,980,7\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def saved(tmp_path):
    def save(content, name="table é.txt"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


def read_blood(path, **options):
    columns = read_recording(path, **options).columns
    return columns.get(Quantity.WHOLE_BLOOD) or columns[Quantity.UNSPECIFIED]


def assert_frames(frames):
    np.testing.assert_allclose([frames.start, frames.duration], [START, DURATION])


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_text_in_any_encoding(saved, encoding, line_end):
    text = "Müller, 5 µCi, 3 €\n\nsecond line\n"
    assert read_text(saved(text.replace("\n", line_end).encode(encoding))) == text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "form", ["time[s],{}\n0,1\n", '{{"Units": "{}"}}', "index\tname\n1\t{}", "0,1\n" * 60_000 + "{}\n"], ids=range(4)
)
def test_one_letter_beyond_ascii_is_not_misread(saved, form, encoding):
    for word in ("µCi/mL", "kBq/cm³", "rx [°]", "Großhirn", "ÜÖ", "côté", "café", "½ life", "5 €", "1\u00a0234"):
        assert read_text(saved(form.format(word).encode(encoding))) == form.format(word)


@pytest.mark.parametrize("padding", [b"\x1a", bytes(500)], ids=["DOS", "zeros"])
def test_padding_is_not_text(saved, padding):
    assert read_text(saved("unit := µCi\n".encode("cp1252") + padding)) == "unit := µCi\n"


def test_a_name_in_another_code_page_leaves_the_rest_readable(saved):
    assert read_text(saved("name := 山田\u3000花子\nsize := 128\n".encode("shift_jis"))).endswith("\nsize := 128\n")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b" " * (16 * 2**20 + 1), "too large"),
        (b"PK\x03\x04", "workbook"),
        (b"\x01\x00\x00\x02\x07", "binary"),
        ("[" * 100_000, "nested too many levels deep"),
        ('{"a": {"b": 1, "b": 2}}', "duplicate key 'b'"),
        ('{"a": 1,\n"b"}', "line 2"),
        ('{"a": ' + "9" * 5000 + "}", "5000 digits"),
        ("[1]", "JSON object"),
    ],
    ids=lambda value: None if len(value) < 30 else "long",
)
def test_json_refusals_name_the_file(saved, content, message):
    with pytest.raises(pb.InputError, match=rf"pet\.json: .*{message}"):
        read_json(saved(content, "pet.json"))


def test_brackets_in_json_strings_are_no_nesting(saved):
    content = {"note": '\\"' + "[" * 99}
    assert read_json(saved(json.dumps(content).encode("utf-16"))) == content


CURVE_TABLES = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": GERMAN,
    "decimal commas between tabs": GERMAN.replace(";", "\t"),
    "quoted decimal commas": "".join('"' + line.replace(";", '","') + '"\n' for line in GERMAN.splitlines()),
    "thousands": GERMAN.replace("1234,5", "1.234,5").replace("1500", "1.500"),
    "spaced thousands": GERMAN.replace("1234,5", "1\u202f234,5").replace("-", "\u2212"),
    "title and blank rows": "Mouse 12, scan of 2024\n,,,\n" + CLEAN.replace("\n", "\n\n,,,\n") + "Exported today\n",
    "separator line": "sep=;\r\n" + GERMAN,
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "wrapped titles": CLEAN.replace("start[s]", '"start\n[s]"').replace("left striatum", '"left\nstriatum"'),
    "no-break spaces": CLEAN.replace(" ", "\u00a0"),
    "padded": CLEAN.replace(",", " , "),
    "titles as a comment": "# " + CLEAN,
    "row of units": CLEAN.replace("[s]", "").replace("striatum\n", "striatum\ns,s,kBq/mL,kBq/mL\n"),
    "index and text": "".join(
        f"{n or 'Frame'},{'m1' if n else 'animal'},{s}\n" for n, s in enumerate(CLEAN.splitlines())
    ),
    "upper case": CLEAN.replace("start[s],end[s]", "FRAME_START,FRAME_END"),
    "petprep": CLEAN.replace("start[s],end[s]", "FrameTimesStart,FrameTimesEnd"),
    "rows of padding": CLEAN.replace("striatum\n", "striatum\nNA,NA,NA,NA\n0,0,0,0\n") + "1500,1500,0,NA\n0,0,0,0\n",
    "kinfitr through write.table": '"Times" "Weights" "cerebellum" "left striatum" "StartTime.min." "Duration.min."\n'
    '"1" 0 0 0 0 0 0\n"2" 0.125 0 0 0.5 0 0.25\n"3" 0.375 0.5 -0.25 12 0.25 0.25\n'
    '"4" 0.75 0.9 1234.5 1.234 0.5 0.5\n"5" 13.25 1 980 7 1.5 23.5\n',
    "uncertainties": CLEAN.replace("\n", ",3,4,5\n").replace(
        "3,4,5", "cerebellum_UNC,left striatum (SD),se.cerebellum", 1
    ),
    "a row per region and frame": "sub,region,volume_mm3,frame_start,frame_end,frame_mid,TAC\n"
    + "".join(
        f"01,{name},55,{START[n]},{START[n] + DURATION[n]},{START[n] + DURATION[n] / 2},{curve[n]}\n"
        for n in range(4)
        for name, curve in zip(("cerebellum", "left striatum"), VALUES, strict=True)
    ),
    "PMOD in minutes": "time[minutes]\tend[kBq/cc]\tcerebellum\tleft striatum\n"
    "0\t0.25\t0\t0.5\n0.25\t0.5\t-0.25\t12\n0.5\t1\t1234.5\t1.234\n1.5\t25\t980\t7\n",
    "DFT": "DFT\tcerebellum\tleft striatum\nx1\t.\t.\nkBq/ml\t.\t.\nTimes (min)\t5.5\t7\n# remark\n"
    "0\t0.25\t0\t0.5\n0.25\t0.5\t-0.25\t12\n0.5\t1\t1234.5\t1.234\n1.5\t25\t980\t7\n",
}


@pytest.mark.parametrize("variant", CURVE_TABLES)
def test_curve_tables_read_like_a_clean_one(saved, variant):
    table = read_curves(saved(CURVE_TABLES[variant]))
    assert table.names == ("cerebellum", "left striatum")
    np.testing.assert_array_equal(table.values, VALUES)
    assert_frames(table.frames)


def test_missing_cells_mixed_units_and_names(saved):
    text = "frame_start,frame_end,a [kBq/mL],b (Bq/ml),c (left),17\n0,5,1,,#N/A,1\n5,10,n/a,2000,3,2\n"
    table = read_curves(saved(text))
    assert (table.names, table.unit) == (("a", "b", "c (left)", "17"), "kBq/mL")
    np.testing.assert_array_equal(table.values, [[1, np.nan], [np.nan, 2], [np.nan, 3], [1, 2]])


def test_a_pmod_voistat_with_all_its_columns(saved):
    titles = (
        "//Component\tPatientName [string]\tVoiName(Region) [string]\tTime [seconds]\tAveraged [KBQ/CC]\tSd [kBq/cc]\n"
    )
    text = "# PMOD_VOI_STATISTICS\n"
    for name, curve in zip(("17", "Putamen (left)"), VALUES, strict=True):
        text += titles + "".join(f"VOI\tA B\t{name}\t{t}\t{v}\t2\n" for t, v in zip(START, curve, strict=True))
    table = read_curves(saved(text), frames=pb.Frames(START, DURATION))
    assert table.names == ("17", "Putamen (left)")
    assert unit_factor(table.unit, "Bq/mL") == 1000
    np.testing.assert_array_equal(table.values, VALUES)
    with pytest.raises(pb.InputError, match="have 4 and 3 rows"):
        read_curves(saved(text[: text.rindex("VOI")]), frames=pb.Frames(START, DURATION))
    with pytest.raises(pb.InputError, match=r"line 9: .* has the time '15' where '17' has '16'"):
        read_curves(saved(text.replace("\t15\t", "\t16\t", 1)), frames=pb.Frames(START, DURATION))
    with pytest.raises(pb.InputError, match="'17' has several rows for one time"):
        read_curves(saved(text + text), frames=pb.Frames(START, DURATION))


def test_a_subjects_name_in_every_row_is_no_region(saved):
    assert read_curves(saved("name,start[s],end[s],pons,mean\nm1,0,5,1,2\nm1,5,9,3,4\n")).names == ("pons", "mean")


def test_a_row_of_zeros_before_mid_times_is_no_frame(saved):
    text = "Times,a\n0,0\n0.125,1\n0.375,2\n0.75,3\n13.25,4\n"
    assert read_curves(saved(text), frames=pb.Frames(START, DURATION)).values.tolist() == [[1, 2, 3, 4]]


@pytest.mark.parametrize("name", ["middle", "Mid", "center", "T", "middle [kBq/mL]", "cerebellum_left", "pons_sd"])
def test_a_region_is_not_dropped_for_its_name(saved, name):
    table = read_curves(saved(CLEAN.replace("left striatum", name)))
    assert table.names == ("cerebellum", name.split()[0])
    np.testing.assert_array_equal(table.values, VALUES)


def test_mid_times_under_a_regions_name_are_no_curve(saved):
    assert read_curves(saved("start[s],end[s],middle,a\n0,10,5,1\n10,30,20,2\n30,90,60,3\n")).names == ("a",)


def test_the_unit_of_time_is_never_guessed_for_curves(saved):
    path = saved(CLEAN.replace("[s]", ""))
    with pytest.raises(pb.InputError, match=r"no unit of time.*--time-unit"):
        read_curves(path)
    with pytest.raises(pb.InputError, match="no unit of time"):
        read_curves(saved("frame_start,frame_end,a\n0,0.25,1\n0.25,60,2\n", "minutes.csv"))
    assert read_curves(path, time_unit="min").frames.end[-1] == 1500 * 60
    with pytest.raises(pb.InputError, match="the file states another"):
        read_curves(saved(CLEAN), time_unit="min")


def test_mid_times_need_frames_that_match(saved):
    path = saved("time[min],a\n0.125,1\n0.375,2\n0.75,3\n13.25,4\n")
    assert_frames(read_curves(path, frames=pb.Frames(START, DURATION)).frames)
    for frames, message in [(None, "--frames"), (pb.Frames.parse("4x15"), "not match"), (pb.Frames(0, 1), "4 rows")]:
        with pytest.raises(pb.InputError, match=message):
            read_curves(path, frames=frames)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("980", "98O"), "line 5, cerebellum: '98O' is not a number"),
        (CLEAN.replace("980", "98O").replace("left striatum", '"left\nstriatum"'), "line 6, cerebellum"),
        (CLEAN.replace("980", "1.2.3"), "'1.2.3' is not a number"),
        (CLEAN.replace("15,30,", "15,,"), "line 3, end: a finite number is needed"),
        (CLEAN.replace(".", ","), "decimal commas need semicolons"),
        (CLEAN.replace("left striatum", "cerebellum"), "duplicate column 'cerebellum'"),
        (CLEAN.replace("[s]", "[days]"), "must be ms, s, min or h"),
        (CLEAN.split("\n", 1)[1], "the columns need titles"),
        ("start[s];end[s];a\n0;5;1,234\n5;10;7\n", "'1,234' may be 1234 or 1.234"),
        ("just words\n", "found no table"),
        ("1,2\n" * 1_000_001, "more than 1000000 lines"),
    ],
    ids=lambda value: value[:20],
)
def test_curve_table_refusals(saved, text, message):
    with pytest.raises(pb.InputError, match=f"table é.txt: .*{message}"):
        read_curves(saved(text))


def test_files_from_pmod_and_turku(shared):
    folder = shared / "data/kinetics/gpl"
    tac, dft = read_curves(folder / "AD06_first_columns.tac"), read_curves(folder / "sample.dft")
    assert (tac.unit, tac.values.shape, tac.frames.end[-1]) == ("kBq/cc", (4, 34), 5400)
    np.testing.assert_array_equal(read_timing(folder / "AD06.acqtimes").duration, tac.frames.duration)
    assert (dft.unit, dft.names, dft.frames.end[-1]) == ("kBq/ml", ("putam dx", "putam sin", "cereb"), 900)
    assert np.argwhere(np.isnan(dft.values)).tolist() == [[1, 9]]
    with pytest.raises(pb.InputError, match="frame 2 ends at 46 s"):
        read_timing(folder / "AD06_invalid.acqtimes")


TIMING_FILES = {
    "BIDS": json.dumps({"FrameTimesStart": START, "FrameDuration": DURATION}),
    "SIF": "21/03/2024 10:15:00 4 4 1 m12 C-11\n0 15 900 10\n15 30 800 10\n30 60 700 9\n90 1500 600 8\n",
    "acqtimes": "# Acquisition times (start end) in minutes\n4 # Number of acquisitions\n0 .25\n.25 .5\n.5 1\n1.5 25\n",
    "durations": "frame_start\tframe_duration\n0\t15\n15\t15\n30\t30\n90\t1410\n",
    "a unit each": "Frame;Start time (min);duration_s\n1;0;15\n2;0,25;15\n3;0,5;30\n4;1,5;1410\n",
    "milliseconds": "Start [ms]   End [ms]\n0 15000\n15000 30000\n30000 60000\n90000 1.5e6\n",
    "mid-times": "mid time (s),length (s)\n7.5,15\n22.5,15\n45,30\n795,1410\n",
    "curves": CLEAN,
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("kind", TIMING_FILES)
def test_timing_files(saved, kind, encoding):
    assert_frames(read_timing(str(saved(TIMING_FILES[kind].replace("\n", "\r\n").encode(encoding)))))


@pytest.mark.parametrize(
    "text", ["0,15\n15,30\n30,60\n90,1500", "0 15\n15 15\n30 30\n90 1410", CLEAN.replace("[s]", "")]
)
def test_timing_without_a_unit_says_so(saved, text):
    with pytest.warns(pb.InputWarning, match="read as seconds"):
        assert_frames(read_timing(saved(text)))
    with pytest.raises(pb.InputError, match="no unit of time"):
        read_timing(saved(text), assume_seconds=False)


def test_specs_and_missing_files():
    assert read_timing("2x10, 3x20").end.tolist() == [10, 20, 40, 60, 80]
    assert len(read_timing(",".join(["1x5"] * 300))) == 300
    for text, message in [("2x10,3y20", "count x seconds"), ("12x10.csv", "no such file")]:
        with pytest.raises(pb.InputError, match=message):
            read_timing(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TIMING_FILES["SIF"].rsplit("90 1500", 1)[0], "announces 4 frames, but lists 3"),
        (TIMING_FILES["acqtimes"].replace("4 #", "5 #"), "announces 5 frames, but lists 4"),
        ("0,10\n20,30\n60,70\n", "end times or durations"),
        ("start[s],duration[s]\n0,10\n10,20\n20,40\n", "look like end times"),
        ("start[s],end[s],duration[s]\n0,10,10\n10,20,20\n", "disagree"),
        ('{"FrameTimesStart": [0, 10], "FrameDuration": [10]}', "2 values, but FrameDuration has 1"),
        ('{"FrameTimesStart": [0, "10"], "FrameDuration": [10, 10]}', "list of numbers"),
        ('{"FrameTimesStart": [0, NaN], "FrameDuration": [10, 10]}', "list of numbers"),
        *((f"start[s],end[s]\n{cell},5\n5,9\n9,20\n", "line 2, start") for cell in ("", "n/a", "#REF!", "ca. 0")),
        ("start[s],end[s]\n0,\n5,9\n9,20\n", "line 2, end"),
        ('{"FrameDuration": [10]}', "FrameTimesStart is missing"),
    ],
    ids=lambda value: value[:20],
)
def test_timing_refusals(saved, text, message):
    with pytest.raises(pb.InputError, match=f"table é.txt: .*{message}"):
        read_timing(saved(text))


def test_real_sidecars_with_end_times_as_durations(shared):
    first, second, third = sorted(shared.glob("data/kinetics/bids/*/*_pet.json"))
    assert len(read_timing(second)) == 32
    for sidecar in (first, third):
        with pytest.raises(pb.InputError, match="FrameDuration holds end times"):
            read_timing(sidecar)


def test_blood_files(saved):
    saved('{"time": {"Units": "min"}, "whole_blood_radioactivity": {"Units": "kBq/ml"}}', "a_blood.json")
    text = "time\tplasma_radioactivity\twhole_blood_radioactivity\r\n0\t1\t0\r\n1\t2\tn/a\r\n2\tn/a\t5\r\n"
    blood = read_blood(saved(text, "a_blood.tsv"))
    assert (blood.times.tolist(), blood.values.tolist(), blood.unit) == ([0, 120], [0, 5], "kBq/ml")
    assert read_blood(saved("time;arterial [MBq/mL]\n0;0\n0,5;3\n"), time_unit="min").times.tolist() == [0, 30]
    with pytest.raises(pb.InputError, match="no unit of time"):
        read_blood(saved("time,arterial\n0,0\n1,3\n"))


def test_units_of_activity():
    assert unit_factor("kBq/cc", "Bq/mL") == 1000
    assert unit_factor("nCi/ml", "Bq/ml") == pytest.approx(37)
    assert unit_factor("SUV", "suv") == 1
    for unit in ("SUV", "mbq/ml"):
        with pytest.raises(pb.InputError, match="cannot convert"):
            unit_factor(unit, "Bq/mL")


@settings(max_examples=300)
@given(st.lists(st.sampled_from([*'015,;.\t \n\n"#-e', "start", "end[s]", "n/a", "0,5\n", "5\t9\n"]), max_size=40))
def test_any_text_gives_frames_or_a_message(parts):
    with suppress(pb.InputError):
        table = parse_table("".join(parts), Path("table"))
        assert all(len(row.cells) == table.width for row in table.rows)
        assert len(time_columns(table).frames()) == len(table.rows)


def test_blood_as_kinfitr_titles_it(saved):
    path = saved("PET,Time,Cbl_dispcorr,Cpl_metabcorr\na_1,0,0,0\na_1,1,2,3\n")
    assert read_blood(path, time_unit="s").values.tolist() == [0, 2]


@pytest.mark.parametrize("title", ["unchanged fraction", "Unmetabolised"])
def test_other_words_for_the_parent_fraction(saved, title):
    columns = read_recording(saved(f"time[min],plasma[kBq/cc],{title}\n0,0,1\n1,2,0.9\n")).columns
    assert columns[Quantity.PARENT_FRACTION].values.tolist() == [1, 0.9]


def test_more_statistics_of_a_region_are_no_curves(saved):
    text = "frame_start,frame_end,a_mean,a_max,a_nvox,b,b_CV,c_median\n0,5,1,1,1,1,1,1\n5,10,2,2,2,2,2,2\n"
    assert read_curves(saved(text)).names == ("a_mean", "b", "c_median")


def test_the_rounding_of_many_durations_does_not_add_up(saved):
    start = 10 * np.arange(18)
    frames = read_timing(saved("start[min],duration[min]\n" + "".join(f"{each / 60:.2f},0.17\n" for each in start)))
    np.testing.assert_allclose([frames.start, frames.end], [start, start + 10], atol=0.5)


def test_starts_and_durations_in_rounded_minutes(saved):
    frames = read_timing(saved("start[min],duration[min]\n0,0.17\n0.17,0.17\n0.33,0.17\n0.5,5\n"))
    np.testing.assert_allclose([frames.start, frames.end], [[0, 10, 20, 30], [10, 20, 30, 330]], atol=0.3)
    with pytest.raises(pb.InputError, match="overlap"):
        read_timing(saved("start[min],duration[min]\n0,0.2\n0.17,0.17\n"))


NAMES = "index\tname\n1\tGroßhirn é\n2\tarea 4\n17\tarea 17\n"
NAME_TABLES = {
    "BIDS": NAMES,
    "commas": NAMES.replace("\t", ","),
    "semicolons": NAMES.replace("\t", ";"),
    "whole numbers with a point": NAMES.replace("\tG", ".0\tG").replace("\ta", ".0\ta"),
    "title rows and a remark": "Atlas 2, 2024\t\n\t\n" + NAMES + "\nDrawn on the MR\n",
    "decomposed accents and no-break spaces": NAMES.replace("é", "e\u0301").replace(" ", "\u00a0"),
    "R's write.table": '"index" "name"\n"1" 1 "Großhirn é"\n"2" 2 "area 4"\n"3" 17 "area 17"\n',
    "other columns": 'Name,name (Latin),color,INDEX\nGroßhirn é,"a,\nb",#ff0000,1\narea 4,,,2\n,,,3\narea 17,,,17\n',
}


@pytest.mark.parametrize("variant", NAME_TABLES)
def test_atlas_names_read_like_a_bids_table(saved, variant):
    assert read_label_names(saved(NAME_TABLES[variant])) == {1: "Großhirn é", 2: "area 4", 17: "area 17"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (NAMES.replace("index", "colour"), "no rows under the titles index and name"),
        ("index\tname\n", "no rows under the titles"),
        (NAMES.replace("2\t", "2.5\t"), "line 3: an index must be a whole number"),
        (NAMES.replace("1\t", "one\t"), "line 2, index: 'one' is not a number"),
        (NAMES + "2\tpons\n", "line 5: duplicate index 2"),
        ("index,name\n7,cortex, left\n", "line 2 has 3 cells"),
    ],
)
def test_atlas_name_refusals(saved, text, message):
    with pytest.raises(pb.InputError, match=f"table é.txt: .*{message}"):
        read_label_names(saved(text))


@pytest.mark.parametrize("mark", ".,")
def test_dead_time_factors_have_no_thousands_but_times_may(saved, mark):
    text = "start[s];end[s];factor\n0;60;1.125\n60;1800;1.085\n".replace(".", mark)
    curve = read_dead_time(saved(text))
    assert (curve.times.tolist(), curve.factors.tolist()) == ([0, 60, 60, 1800], [1.125, 1.125, 1.085, 1.085])
    with pytest.raises(pb.InputError, match="may be 1800 or"):
        read_dead_time(saved(text.replace("1800", f"1{mark}800")))


@pytest.mark.parametrize(
    "text",
    [
        "30\n90\n150\n330\n630\n",
        "mid [min]\n0.5\n1.5\n2.5\n5.5\n10.5\n",
        "duration[s]\n60\n60\n60\n300\n300\n",
        "end (min)\n1\n2\n3\n8\n13\n",
    ],
)
def test_timing_as_one_column(saved, text):
    frames = read_timing(saved(text), assume_seconds=False)
    assert [frames.start.tolist(), frames.end.tolist()] == [[0, 60, 120, 180, 480], [60, 120, 180, 480, 780]]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ("0 60 120 180 480", "these are not"),
        ("60 120 180 480 780", "these are not"),
        ("630 690 750 930 1230", "these are not"),
        ("60 60 60 300 300", "these are not"),
        ("0.5 1.5 2.5 5.5 10.5", "no unit of time"),
    ],
)
def test_one_column_that_is_not_petsurfers(saved, times, message):
    with pytest.raises(pb.InputError, match=message):
        read_timing(saved(times.replace(" ", "\n")), assume_seconds=False)
