"""SAS, SPSS and R."""

import gzip
import lzma
import struct
import sys
import tomllib
from datetime import date, datetime, time
from unittest import mock
from zoneinfo import ZoneInfo

import pandas as pd
import pyreadstat
import pytest
from packaging.requirements import Requirement

from orthopanel.data.sources import r_objects
from orthopanel.errors import ConfigError, DataError
from small_panels import ROOT
from sources_kit import opened, said, values

FRAME = pd.DataFrame({"X": [1.5, None, 3], "S": ["a", "", "007"], "D": [date(2020, m, 1) for m in (1, 2, 3)]})
WRITERS = {
    "sav": pyreadstat.write_sav,
    "zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
    "por": pyreadstat.write_por,
    "xpt5": lambda frame, path: pyreadstat.write_xport(frame, path, file_format_version=5),
    "xpt8": pyreadstat.write_xport,
}


@pytest.mark.parametrize("kind", WRITERS)
def test_sas_and_spss_are_known_by_content(tmp_path, kind):
    WRITERS[kind](FRAME, tmp_path / "a.csv")
    source = opened(tmp_path / "a.csv")
    assert [values(source, name) for name in "XSD"] == [[1.5, None, 3], ["a", None, "007"], list(FRAME.D)]


@pytest.mark.parametrize("kind", WRITERS)
def test_a_truncated_file_is_refused(tmp_path, kind):
    path = tmp_path / "a"
    WRITERS[kind](pd.DataFrame({"X": [n / 7 for n in range(500)]}), path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4 + 1])
    with pytest.raises(DataError, match="truncated"):
        opened(path)


@pytest.mark.parametrize(
    ("write", "form", "stored"),
    [
        (pyreadstat.write_xport, "MONYY7.", 21_915),
        (pyreadstat.write_xport, "YYQ6.", 21_915),
        (pyreadstat.write_sav, "MOYR8", (date(2020, 1, 1) - date(1582, 10, 14)).days * 86_400),
        (pyreadstat.write_sav, "QYR8", (date(2020, 1, 1) - date(1582, 10, 14)).days * 86_400),
    ],
)
def test_months_and_quarters_are_dates(tmp_path, write, form, stored):
    write(pd.DataFrame({"T": [float(stored)]}), tmp_path / "a", variable_format={"T": form})
    assert values(opened(tmp_path / "a"), "T") == [date(2020, 1, 1)]


def test_spss_user_missing_values(tmp_path):
    pyreadstat.write_sav(
        pd.DataFrame({"x": [1, -9, 98, 99, 2], "s": ["a", "zz", "b", "b", "a"]}),
        tmp_path / "a.sav",
        missing_ranges={"x": [-9, {"lo": 97, "hi": 99}], "s": ["zz"]},
        variable_value_labels={"x": {-9: "refused"}},
    )
    source = opened(tmp_path / "a.sav")
    assert values(source, "x") == [1, None, None, None, 2] and values(source, "s")[:2] == ["a", None]
    assert "-9 ('refused'), 98, 99 as missing (3 in all)" in said(source, "missing_words")


def test_a_transport_file_of_two_data_sets_is_refused(tmp_path):
    WRITERS["xpt5"](FRAME, tmp_path / "a.xpt")
    content = (tmp_path / "a.xpt").read_bytes()
    (tmp_path / "a.xpt").write_bytes(content + content[240:])
    with pytest.raises(DataError, match="2 data sets"):
        opened(tmp_path / "a.xpt")


# R's serialization, version 2, as "R Internals" describes it.
NA = -(2**31)
HEADER = b"X\n" + struct.pack(">3i", 2, 0x30400, 0x20300)


def r_text(text):
    if text is None:
        return struct.pack(">2i", 9, -1)
    content = text if isinstance(text, bytes) else text.encode()
    return struct.pack(">2i", 9, len(content)) + content


def r_pairs(pairs):
    tagged = (struct.pack(">2i", 0x402, 1) + r_text(name) + value for name, value in pairs.items())
    return b"".join(tagged) + struct.pack(">i", 254)


def r_vector(kind, items, *classes, **attributes):
    code, pack = {
        "logical": (10, struct.Struct(">i").pack),
        "integer": (13, struct.Struct(">i").pack),
        "double": (14, struct.Struct(">d").pack),
        "text": (16, r_text),
        "list": (19, bytes),
    }[kind]
    attributes |= {"class": r_vector("text", classes)} if classes else {}
    start = struct.pack(">2i", code | 0x100 * bool(classes) | 0x200 * bool(attributes), len(items))
    return start + b"".join(map(pack, items)) + (r_pairs(attributes) if attributes else b"")


def r_frame(row_names=None, **columns):
    rows = {"row.names": row_names or r_vector("integer", [NA, -2])}
    return r_vector("list", columns.values(), "tbl_df", "data.frame", names=r_vector("text", columns), **rows)


def rds(folder, content, pack=gzip.compress):
    (folder / "a.rds").write_bytes(pack(HEADER + content))
    return folder / "a.rds"


HAVEN = ("haven_labelled", "vctrs_vctr", "double")
LABELS = r_vector("double", [1, 9], names=r_vector("text", ["North", "refused"]))
R_COLUMNS = {
    "double": (r_vector("double", [1.5, float("nan")]), [1.5, None]),
    "integer": (r_vector("integer", [7, NA]), [7, None]),
    "logical": (r_vector("logical", [1, NA]), [True, None]),
    "text": (r_vector("text", ["Plzeň", None]), ["Plzeň", None]),
    "factor": (
        r_vector("integer", [2, NA], "ordered", "factor", levels=r_vector("text", ["1.5", "2.5"])),
        ["2.5", None],
    ),
    "date": (r_vector("double", [18_262, float("nan")], "Date"), [date(2020, 1, 1), None]),
    "idate": (r_vector("integer", [-1, NA], "IDate", "Date"), [date(1969, 12, 31), None]),
    "time": (
        r_vector(
            "double",
            [1_577_833_200, float("nan")],
            "POSIXct",
            "POSIXt",
            tzone=r_vector("text", ["Europe/Paris"]),
        ),
        [datetime(2020, 1, 1, tzinfo=ZoneInfo("Europe/Paris")), None],
    ),
    "long": (
        r_vector("double", struct.unpack("2d", struct.pack("2q", 2**53 + 1, -(2**63))), "integer64"),
        [2**53 + 1, None],
    ),
    "scaled": (r_vector("double", [1, 2], dim=r_vector("integer", [2, 1])), [1, 2]),
    "haven": (r_vector("double", [1, 9], *HAVEN, labels=LABELS), ["North", "refused"]),
    "spss": (
        r_vector(
            "double", [1, 9], "haven_labelled_spss", *HAVEN, labels=LABELS, na_values=r_vector("double", [9])
        ),
        ["North", None],
    ),
}


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lzma.compress])
def test_r_columns(tmp_path, pack):
    columns = {name: stored for name, (stored, _) in R_COLUMNS.items()}
    nested = r_vector("list", [r_vector("integer", [1])] * 2)
    source = opened(rds(tmp_path, r_frame(r_vector("text", ["a", "b"]), **columns, nested=nested), pack))
    for name, (_, expected) in R_COLUMNS.items():
        assert values(source, name) == expected, name
    assert values(source, "rownames") == ["a", "b"] and source.codes_of("haven") == {"North": 1, "refused": 9}
    with pytest.raises(DataError, match=r"'nested'.*a list"):
        source.read(["nested"])


def test_r_objects_are_never_guessed_between(tmp_path):
    objects = {name: r_frame(x=r_vector("integer", [n, n])) for n, name in enumerate(["sales", "costs"])}
    path = tmp_path / "a.RData"
    path.write_bytes(gzip.compress(b"RDX2\n" + HEADER + r_pairs(objects | {"n": r_vector("integer", [1])})))
    with pytest.raises(DataError, match=r"sales, costs.*data\.read\.object"):
        opened(path)
    source = opened(path, object="costs")
    assert values(source, "x") == [1, 1] and "not sales, n" in said(source, "object")
    with pytest.raises(ConfigError, match="Did you mean 'sales'"):
        opened(path, object="sale")
    with pytest.raises(DataError, match="no data frame"):
        opened(rds(tmp_path, r_vector("integer", [1])))


def test_r_text_in_an_unstated_encoding(tmp_path):
    path = rds(tmp_path, r_frame(x=r_vector("text", ["Plzeň".encode("cp1250"), "Brno"])))
    with pytest.raises(DataError, match=r"data\.read\.encoding"):
        opened(path).read(["x"])
    assert values(opened(path, encoding="cp1250"), "x") == ["Plzeň", "Brno"]


def test_the_missing_extra_is_named(tmp_path, monkeypatch):
    pyreadstat.write_sav(FRAME, tmp_path / "a.sav")
    for module, path in (("pyreadstat", tmp_path / "a.sav"), ("rdata", rds(tmp_path, r_frame()))):
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(ConfigError, match=r"orthopanel\[formats\]"):
            opened(path)


def test_pyreadstat_must_be_one_that_leaves_out_deleted_sas_rows():
    formats = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"][
        "formats"
    ]
    (allowed,) = (each.specifier for each in map(Requirement, formats) if each.name == "pyreadstat")
    assert "1.3.5" not in allowed and pyreadstat.__version__ in allowed


NOON = 21_915 * 86_400 + 43_200.0
SAS_TIMES = {
    **dict.fromkeys(
        [
            "DTDATE9.",
            "E8601DN10.",
            "E8601DZ25.",
            "DTMONYY7.",
            "NLDATM30.",
            "DTYYQC6.",
            "DATETIME22.3",
            "B8601DX.",
        ],
        (NOON, datetime(2020, 1, 1, 12)),
    ),
    **dict.fromkeys(["DATE9.", "E8601DA.", "NLDATEYM.", "EURDFDD10."], (21_915.0, date(2020, 1, 1))),
    "YYMMDD10.": (-0.5, date(1959, 12, 31)),
    "TIME8.": (43_200.0, time(12)),
    "HHMM5.": (90_000.0, 90_000.0),
    "BEST12.": (NOON, NOON),
}


def test_sas_formats_that_hold_days_or_seconds(tmp_path):
    stored = {f"C{n}": (form, number) for n, (form, (number, _)) in enumerate(SAS_TIMES.items())}
    stored["WRONG"] = "DATE9.", NOON
    frame = pd.DataFrame({name: [number, None] for name, (_, number) in stored.items()} | {"N": [1, 2]})
    pyreadstat.write_xport(
        frame, tmp_path / "a", variable_format={n: form for n, (form, _) in stored.items()}
    )
    source = opened(tmp_path / "a")
    for name, (form, (_, expected)) in zip(stored, SAS_TIMES.items(), strict=False):
        assert values(source, name) == [expected, None], form
    with pytest.raises(DataError, match=r"DATE9\.?, puts 1893499200 outside the years"):
        source.read(["WRONG"])


@pytest.mark.parametrize(
    ("encoding", "word"),
    [
        ("latin-1", "Café"),
        ("mac_roman", "Café"),
        ("mac_greek", "Αθήνα"),
        ("euc_jp", "東京"),
        ("utf_8", "Plzeň"),
    ],
)
@pytest.mark.parametrize("kind", ["sav", "xpt8"])
def test_sas_and_spss_take_pythons_names_of_encodings(tmp_path, kind, encoding, word):
    path, blank = tmp_path / "a", "Q" * len(word.encode(encoding))
    labels = {"variable_value_labels": {"N": {1: blank}}} if kind == "sav" else {}
    WRITERS[kind](pd.DataFrame({"S": [blank, "b"], "N": [1, 1]}), path, **labels)
    path.write_bytes(path.read_bytes().replace(blank.encode(), word.encode(encoding)))
    source = opened(path, encoding=encoding)
    assert values(source, "S") == [word, "b"] and values(source, "N")[0] == (word if labels else 1)
    with pytest.raises(DataError, match=r"is not ascii text\. Correct data\.read\.encoding"):
        opened(path, encoding="ascii").read(["S"])


def r_symbol(name):
    return struct.pack(">i", 1) + r_text(name)


def r_shortcut(name, state):
    """R's ALTREP: a vector that is stored as the recipe for it."""
    pair, end = struct.pack(">i", 2), struct.pack(">i", 254)
    about = pair + r_symbol(name) + pair + r_symbol("base") + pair + r_vector("integer", [16]) + end
    return struct.pack(">i", 238) + about + state + end


def as_character(kind, numbers):
    return r_shortcut(
        "deferred_string", struct.pack(">i", 2) + r_vector(kind, numbers) + r_vector("integer", [0])
    )


def test_r_vectors_that_are_stored_as_recipes(tmp_path):
    columns = {
        "double": as_character("double", [float("nan"), 100_000, 0.1 + 0.2]),
        "integer": as_character("integer", [NA, 100_000, 7]),
        "falling": r_shortcut("compact_intseq", r_vector("double", [3, 3, -1])),
    }
    source = opened(rds(tmp_path, r_frame(r_vector("integer", [NA, -3]), **columns)), text=["double"])
    assert [values(source, name) for name in columns] == [
        [None, "1e+05", "0.3"],
        [None, "100000", "7"],
        [3, 2, 1],
    ]


def test_an_r_workspace_that_holds_other_things(tmp_path):
    def workspace(**others):
        objects = others | {"sales": r_frame(x=r_vector("integer", [1, 2]))}
        (tmp_path / "a.RData").write_bytes(gzip.compress(b"RDX2\n" + HEADER + r_pairs(objects)))
        return tmp_path / "a.RData"

    # Without attributes or arguments: one in the global environment, and one in base's, as a glm fit holds.
    function, of_base = (
        struct.pack(">3i", 0x403, home, 254) + r_vector("double", [1]) for home in (253, 250)
    )
    inside = [function, r_frame(x=r_vector("integer", [8, 9]))]
    fit = r_vector("list", inside, "lm", names=r_vector("text", ["link", "model"]))
    source = opened(workspace(f=function, fit=fit))
    assert values(source, "x") == [1, 2] and "not f, fit" in said(source, "object")
    with pytest.raises(DataError, match="no data frame"):
        opened(rds(tmp_path, fit))
    package, raw = struct.pack(">3i", 248, 0, 1) + r_text("package:stats"), struct.pack(">2i", 24, 2) + b"ab"
    for unreadable in (of_base, package, raw):
        with pytest.raises(DataError, match="saveRDS"):
            opened(workspace(other=unreadable))


def test_a_file_that_is_open_already_is_not_parsed_again(tmp_path):
    path = rds(tmp_path, r_frame(x=r_vector("integer", [1, 2])))
    with mock.patch.object(r_objects, "parse_r", wraps=r_objects.parse_r) as parse:
        sources = [opened(path), opened(path)]
        sources.append(opened(rds(tmp_path, r_frame(x=r_vector("integer", [1, 3])))))
    assert parse.call_count == 2 and [values(each, "x")[1] for each in sources] == [2, 2, 3]
