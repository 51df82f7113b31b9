"""Event logs in the forms in which agencies have them."""

import bz2
import gzip
import io
import random
import re
import tracemalloc
import zipfile
from datetime import UTC, datetime, timedelta

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from corridor.errors import InputError
from protocols.eventlog import ReadOptions, archives, open_log, reader
from protocols.eventlog.cells import Warnings
from protocols.eventlog.stamps import NO_ZONE, StampError, Stamps
from tests.support.cases import CASES, mutated

LOGS = CASES / "logs"
HEADER, *LINES = (LOGS / "clean.csv").read_text().splitlines()
CLEAN = [(line[:21], *map(int, line.split(",")[2:])) for line in LINES]
REPEATED = (LOGS / "repeated-hour.csv").read_text().splitlines()[1:]


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("logs") / "log"


def read(*paths, said=None, **options):
    with open_log(paths, ReadOptions(**options), Warnings([].append if said is None else said.append)) as log:
        return [
            (log.time_text(time_ms), code, parameter)
            for hour in log.hours()
            for time_ms, code, parameter in zip(*(column.tolist() for column in hour), strict=True)
        ]


def text(*lines):
    return "".join(f"{line}\n" for line in lines).encode()


def written(path, data):
    path.write_bytes(data)
    return path


def form(pattern, events=CLEAN):
    return [pattern.format(t=datetime.fromisoformat(t), c=c, p=p, s=t[17:]) for t, c, p in events]


def zipped(files, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(output := io.BytesIO(), "w", method) as archive:
        for name, data in files.items():
            archive.writestr(zipfile.ZipInfo(name), data, method)
    return output.getvalue()


def case(name):
    return (LOGS / name).read_bytes()


FIRST, SECOND = text(HEADER, *LINES[:60]), text(HEADER, *LINES[60:])
FORMS = {
    "other names": text("Location Id,timestamp,eventCode,EventParameter", *form("7,{t},{c},{p}")),
    "an id beside the identifier": text("Id,locationId,Param,Event Code,Time", *form("9,7,{p},{c},{t}")),
    "titles and a footer": text(
        "Events",
        "sep=;",
        "",
        HEADER.replace(",", ";"),
        "---;---",
        *form("{t};7;{c};{p};;"),
        "",
        "(128 rows affected)",
    ),
    "quotes": text(
        '"Signal Id","Timestamp","Event Code","Event Parameter"',
        *form('"0007","{t:%b %d, %Y %H:%M}:{s}","{c}","{p}.0"'),
    ),
    "a column for the date": text(
        "Date\tTime\tEvent\tParameter", *form("{t:%d.%m.%Y}\t{t:%H:%M}:{s}\t{c}\t{p}")
    ),
    "no header or device": text(*form("{t:%m/%d/%Y %I:%M}:{s} AM, {c}, {p}")),
    "joined with marks": b"\xef\xbb\xbf" + FIRST + b"\xef\xbb\xbf" + SECOND,
    "joined without a line ending": FIRST.rstrip() + SECOND,
    "joined from two forms": FIRST + text("EventCode;EventParam;Timestamp", *form("{c};{p};{t}", CLEAN[60:])),
    "joined to one with no header": FIRST + b"\xef\xbb\xbf" + text(*form("7,{t},{c},{p}", CLEAN[60:])),
    "joined preambles": case("translator-preamble.csv") * 2,
    "another preamble": case("translator-preamble.csv").replace(b"Version #", b"Firmware"),
    "numbers with exponents": text(HEADER, *form("{t},7E+00,{c:.1E},{p:.2E}")),
    "joined XML": case("maxtime.xml") + b"\xef\xbb\xbf" + case("maxtime.xml"),
    "XML in UTF-16": case("maxtime.xml").decode().encode("utf-16"),
    "overlapping downloads": text(HEADER, *LINES[:90], *LINES[20:]),
    "newest first": text(HEADER, *LINES[::-1]),
    "CR in UTF-16": case("clean.csv").decode().replace("\n", "\r").encode("utf-16"),
    "gzip": gzip.compress(FIRST, mtime=0) + gzip.compress(SECOND, mtime=0),
    "zip": zipped(
        {"b/2.csv.gz": gzip.compress(SECOND, mtime=0), "a.csv": FIRST, "__MACOSX/._a.csv": b"\0\5"}
    ),
    "Parquet in zip": zipped({"events.parquet": case("events.parquet")}),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_same_events_and_no_warning(scratch, name):
    said = []
    assert (read(written(scratch, FORMS[name]), said=said), said) == (CLEAN, [])


def test_rows_in_any_order_and_over_many_batches_are_sorted(scratch, monkeypatch):
    monkeypatch.setattr(reader, "BATCH", 50)
    days = [(t.replace("-17 ", f"-{day} "), c, p) for day in (17, 18, 19) for t, c, p in CLEAN]
    shuffled = random.Random(1).sample(days, len(days))
    for events in (shuffled, sorted(days, key=lambda event: event[1])):
        found = read(written(scratch, text(*form("7,{t},{c},{p}", events))))
        assert sorted(found) == sorted(days) and [each[0] for each in found] == [each[0] for each in days]


def test_files_and_folders_are_one_log_and_what_is_no_log_is_named(tmp_path):
    (tmp_path / "day").mkdir()
    for name, data in {
        "day/a.csv": FIRST,
        "day/detectors.csv": case("detectors.csv"),
        "b.csv": SECOND,
    }.items():
        written(tmp_path / name, data)
    said = []
    assert read(tmp_path / "b.csv", tmp_path / "day", said=said) == CLEAN
    assert len(said) == 1 and "detectors.csv: not an event log" in said[0]


@pytest.mark.parametrize(
    ("stamp", "meant"),
    [
        ("3-7-2026 8:00:2.30", "2026-03-07 08:00:02.3"),
        ("3/7/26 12:5:02 AM", "2026-03-07 00:05:02"),
        ("03/07/2026 12:05:02.1 p.m.", "2026-03-07 12:05:02.1"),
        ("Mar  7 2026  1:00:02:300PM", "2026-03-07 13:00:02.3"),
        ("17/03/2026 08:00:02,3", "2026-03-17 08:00:02.3"),
        ("07.03.2026 08:00:02", "2026-03-07 08:00:02"),
        ("07-MAR-26 08:00:02", "2026-03-07 08:00:02"),
        ("2026/3/7 08:00:02.2999999", "2026-03-07 08:00:02.3"),
        ("20260307T08:00:02Z", "2026-03-07 08:00:02+00:00"),
        ("2026-03-07 08:00:02 -0330", "2026-03-07 08:00:02-03:30"),
        ("2026-03-07 08:00:02.3-07", "2026-03-07 08:00:02.3-07:00"),
        ("2026-03-17 08:00:02 PDT", "2026-03-17 08:00:02-07:00"),
        ("1772870402.3", "2026-03-07 08:00:02.3+00:00"),
        ("1772870402300", "2026-03-07 08:00:02.3+00:00"),
    ],
)
def test_a_time_is_read_as_it_was_meant(stamp, meant):
    instant = datetime.fromisoformat(meant)
    zone = NO_ZONE if instant.tzinfo is None else instant.utcoffset() / timedelta(minutes=1)
    assert Stamps().parse(stamp) == (round(1000 * instant.replace(tzinfo=UTC).timestamp()), zone)


@pytest.mark.parametrize(
    "stamp", ["3/17/2026 8:00", "00:02.3", "2026-02-30 08:00:00", "2026-03-17 25:00:00", "46098.3"]
)
def test_what_is_no_whole_time_is_refused(stamp):
    with pytest.raises(StampError):
        Stamps().parse(stamp)


def test_a_date_that_could_be_either_is_said_or_refused(scratch):
    said = []
    assert read(written(scratch, text("7,3/4/2026 8:00:00,1,2")), said=said)[0][0][:10] == "2026-03-04"
    assert "04 March 2026" in said[0]
    written(scratch, text("7,12/3/2026 23:59:59,1,2", "7,13/3/2026 0:00:05,8,2"))
    with pytest.raises(InputError, match=r"line 2: .*--day-first"):
        read(scratch)
    assert [each[0][:10] for each in read(scratch, day_first=True)] == ["2026-03-12", "2026-03-13"]


def test_zones_keep_the_repeated_hour_apart_in_csv_and_parquet(scratch):
    stamps = ["2026-11-01 01:59:59.0-06:00", "2026-11-01 01:00:01.0-07:00"]
    assert [each[0] for each in read(written(scratch, text(*(f"7,{t},1,2" for t in stamps))))] == stamps
    times = pa.array(map(datetime.fromisoformat, stamps), pa.timestamp("ms", "America/Denver"))
    pq.write_table(pa.table({"Timestamp": times, "EventCode": [1.0, 1.0], "EventParam": [2, 2]}), scratch)
    assert [each[0] for each in read(scratch)] == stamps


def test_the_repeated_hour_is_kept_apart_in_either_direction(scratch):
    for lines in (REPEATED, REPEATED[::-1]):
        said = []
        assert [each[0] for each in read(written(scratch, text(HEADER, *lines)), said=said)] == [
            t[:21] for t in REPEATED
        ]
        assert len(said) == 1 and "end of daylight time" in said[0]


def test_a_few_minutes_round_the_change_stay_in_order(scratch):
    lines = REPEATED[370:440]
    assert [each[0] for each in read(written(scratch, text(HEADER, *lines)))] == [t[:21] for t in lines]


def test_an_hour_downloaded_twice_is_not_a_repeated_hour(scratch):
    said = []
    assert (
        len(read(written(scratch, text(HEADER, *REPEATED[:404], *REPEATED[:404])), said=said)) == 404
        and not said
    )


def test_a_repeated_hour_that_was_sorted_into_one_is_left_out(scratch):
    said = []
    assert {
        each[0][11:13] for each in read(written(scratch, text(HEADER, *sorted(REPEATED))), said=said)
    } == {
        "00",
        "02",
    }
    assert "two hours seem to be sorted into one" in said[0]


def test_minutes_that_a_clock_was_set_back_over_are_left_out(scratch):
    early = [
        (f"{datetime.fromisoformat(t) + timedelta(seconds=121):%F %T.%f}"[:21], c, p) for t, c, p in CLEAN
    ]
    said = []
    found = read(written(scratch, text(*form("7,{t},{c},{p}", CLEAN + early))), said=said)
    assert not [t for t, _, _ in found if "08:02:01" <= t[11:] < "08:03:59"] and len(found) > 100
    assert "line 129: the clock goes back to 2026-03-17 08:02:01" in said[0]


def test_one_device_of_several_is_chosen_however_it_is_spelt(scratch):
    written(
        scratch, text(HEADER, *form("{t},12,{c},9", CLEAN[:9]), *form("{t}, ald-7,{c},{p}"), "bad,13,1,1")
    )
    assert read(scratch, device="ALD-7") == CLEAN
    for device in (None, "8"):
        with pytest.raises(InputError, match="--device; it has 12, 13, ALD-7"):
            read(scratch, device=device)


def test_a_bad_row_is_refused_unless_it_is_the_cut_end_or_the_user_says_so(scratch):
    said = []
    assert read(written(scratch, text(HEADER, *LINES) + b"2026-03-17 08:04:0"), said=said) == CLEAN
    written(scratch, text(HEADER, *LINES[:5], "2026-03-17 08:00:12.0,7,82", *LINES[5:]))
    with pytest.raises(InputError, match=r"line 7: too few columns.*--skip-bad-rows"):
        read(scratch)
    assert read(scratch, said=said, skip_bad_rows=True) == CLEAN
    assert [re.search(r"line \d+", each)[0] for each in said] == ["line 130", "line 7"]


_EVENT = '<Event TimeStamp="3-17-2026 8:00:00.0" EventTypeID="1" Parameter="{}"/>'
REFUSALS = {
    "document type or entities": f'<!DOCTYPE a [<!ENTITY e SYSTEM "other.txt">]><a>{_EVENT.format("&e;")}</a>'.encode(),
    "undefined entity": f"<a>{_EVENT.format('&e;')}</a>".encode(),
    "nested deeper": b"<a>" * 99,
    "XML is cut short": case("maxtime.xml")[:5000],
    "between elements": b"<a><!--" + b">" * 3_000_000,
    "line 2 is longer": text(HEADER, "7" * 20_000),
    "damaged or cut short": gzip.compress(case("clean.csv"), mtime=0)[:400],
    "pack the logs with gzip or zip": bz2.compress(case("clean.csv")),
    "another method than deflate": zipped({"a.csv": FIRST}, zipfile.ZIP_BZIP2),
    "workbook": zipped({"[Content_Types].xml": b"<a/>"}),
    "translator": b"3-17-2026 08:00:00.0,Version #,3\n\1\2\0\0\10\2\1\54",
    "not valid Parquet": case("events.parquet")[:-20],
    "is empty": b"",
    "no events": text(HEADER),
    "spreadsheet may have cut it": text(HEADER, "00:02.3,7,82,1"),
}


@pytest.mark.parametrize("words", REFUSALS)
def test_a_refusal_names_the_file_and_the_cause(scratch, words):
    with pytest.raises(InputError, match=f"{scratch}: .*{words}"):
        read(written(scratch, REFUSALS[words]))


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lambda data: zipped({"a.gz": gzip.compress(data)})])
def test_size_is_refused_before_a_row_is_read(scratch, monkeypatch, pack):
    monkeypatch.setattr(archives, "MAX_BYTES", 3000)
    with pytest.raises(InputError, match="limit of 3,000 bytes, unpacked"):
        read(written(scratch, pack(text(HEADER, "bad,7,1,1", *LINES))))


def test_what_unpacks_out_of_all_proportion_is_refused(scratch):
    with pytest.raises(InputError, match="250 times its size"):
        read(written(scratch, gzip.compress(b"\n" * 1_000_000) * 60))


def test_memory_does_not_grow_with_other_devices(scratch):
    peaks = []
    for devices in (25_000, 75_000):
        written(scratch, text(*(f"{device},2026-03-17 08:00:00.0,1,2" for device in range(devices))))
        tracemalloc.start()
        assert len(read(scratch, device="7")) == 1
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


@settings(max_examples=400)
@given(
    st.sampled_from(
        [
            *map(case, ("translator-preamble.csv", "utc-offset.csv", "maxtime.xml", "events.parquet")),
            *FORMS.values(),
        ]
    ).flatmap(mutated)
)
def test_a_damaged_log_gives_events_or_a_named_error(scratch, data):
    try:
        assert len(read(written(scratch, data))) < 2 * len(CLEAN)
    except InputError as error:
        assert str(error).startswith(str(scratch))
