import re
from pathlib import Path

import pytest
from rich.cells import cell_len

from orthopanel._base.notices import WARNING_SEPARATOR
from orthopanel_cli.display.estimates import estimates_by_treatment

SUMMARY = {"outcome": "y", "level": 0.9}
LONG = "Frozen and chilled ready meals for the whole family, number {}"


def effect(group, estimate=-1.234, error=0.1, rows=10, note=None, warnings=None):
    values = dict.fromkeys(
        ("lasso", "ols", "estimate", "ci_low", "ci_high", "band_low", "band_high"), estimate
    )
    keys = {"treatment": "p", "by": "kind", "group": group, "rows": rows}
    return {**keys, **values, "std_error": error, "p_adjusted": 0.5, "note": note, "warnings": warnings}


def table(rows, abridge=False):
    return estimates_by_treatment(SUMMARY, Path("my run"), "effects", rows, abridge)


def test_many_groups_give_the_largest_and_a_way_to_the_rest(screen):
    screen(80)
    lines = table([effect(LONG.format(size), rows=size) for size in range(500)], abridge=True)
    assert max(map(len, lines)) <= 80
    assert [int(n) for n in re.findall(r" (\d{3}) +-1.234", "\n".join(lines))] == list(range(490, 500))
    assert "490 rows not shown. To see more:" in lines
    assert "  orthopanel show 'my run' --by kind" in lines


@pytest.mark.parametrize("columns", [30, 60, 80, 200])
def test_numbers_are_never_cut(screen, columns):
    screen(columns)
    text = "\n".join(table([effect(LONG.format(1), -123456789.0, 5000.0)]))
    # The estimate and its interval, and then the band, the Lasso and OLS as they fit.
    assert text.count("-123,456,789") == (7 if columns == 200 else 3)
    assert not re.search(r"\d…|…\d", text)


def test_names_stay_whole_in_a_pipe():
    assert re.search(LONG.format(1) + " +10 +-1.234", "\n".join(table([effect(LONG.format(1))])))


def test_names_that_would_look_alike_stay_whole(screen):
    screen(80)
    names = [f"{LONG.format(number)} in the long winter season" for number in (1, 2)]
    text = "\n".join(table([effect(name) for name in names]))
    assert all(name in text for name in names)


def test_a_long_path_keeps_its_last_level(screen):
    screen(80)
    assert "…/Whole milk " in table([effect("Grocery and more / Fluid milk products / Whole milk")])[-1]


def test_wide_characters_keep_the_columns_aligned(screen):
    screen(80)
    _, header, _, *rows = table([effect("日本語" * 12), effect("abc")])
    assert {cell_len(line) for line in rows} == {len(header)} == {80}


def test_a_null_effect_points_to_its_note():
    lines = table([effect("fixed", None, None, note="its price never moves"), effect("free")])
    assert re.match(r" +fixed \(1\) +10 +- +- +- ", lines[-2])
    assert lines[-1] == "(1) its price never moves"


def test_each_warning_gets_a_letter_and_its_rows_come_last():
    both = WARNING_SEPARATOR.join(["few_units", "few_clusters"])
    lines = table(
        [effect("thin", warnings="few_clusters"), effect("odd", note="why", warnings=both), effect("fine")]
    )
    shown = [line.strip().split("  ")[0] for line in lines[2:7]]
    assert shown == ["kind", "fine", "kind, less reliable", "thin [a]", "odd (1) [ab]"]
    assert lines[-1] == "Warnings: [a] few_clusters, [b] few_units"


@pytest.mark.parametrize("columns", range(60, 90, 3))
def test_marks_survive_a_narrow_terminal(screen, columns):
    screen(columns)
    codes = WARNING_SEPARATOR.join(f"code_{number}" for number in range(7))
    lines = table([effect("Frozen and chilled ready meals", note="why", warnings=codes)])
    assert max(map(len, lines)) <= columns
    assert "(1) [abcdefg]" in "\n".join(lines)


def test_the_warnings_of_rows_not_shown_are_counted():
    rows = [effect(f"g{size}", rows=size, warnings="few_units" if size % 2 else None) for size in range(50)]
    assert table(rows, abridge=True)[-1] == "Warnings on those rows: few_units (25)"
