import pytest

from orthopanel.report.drawing import bulk_range, fit_text, padded_range, text_width, ticks
from orthopanel.report.formatting import number
from orthopanel.report.page import Figure
from orthopanel.report.rendering import chart_files


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (-1.8613, 0.09, "−1.86"),
        (1000.12345, 0.001, "1,000.1235"),
        (-0.001, 0.2, "0.00"),
        (123456.7, 5000, "123,457"),
        (1.2345e-12, 4e-14, "1.23e−12"),
        (-9.876e20, 5e18, "−9.88e20"),
        (0.012345, None, "0.0123"),
        (0.0, None, "0"),
        (None, 1.0, "–"),
        (float("inf"), 1.0, "–"),
    ],
)
def test_numbers_carry_the_digits_their_error_warrants(value, error, text):
    assert number(value, error) == text


@pytest.mark.parametrize(
    "values", [[0], [5, 5], [-3, 7], [1e-200, 3e-200], [-1e200, 1e200], [1e9, 1e9 + 0.01], [1.0, 1.0 + 2e-16]]
)
def test_ticks_are_distinct_and_say_their_value(values):
    low, high = padded_range(values)
    marks = ticks((low, high), 6)
    assert 2 <= len({name for _, name in marks}) == len(marks) <= 7
    for value, name in marks:
        assert float(name.replace("−", "-").replace(",", "")) == pytest.approx(value, abs=(high - low) / 1000)


def test_only_far_outliers_leave_the_range():
    assert bulk_range([*range(100), 130, 1e6]) == (0, 130)


def test_a_long_label_keeps_both_ends():
    shown = fit_text("Grocery / " + "Frozen " * 30 + "/ Pizza", 200, 12)
    assert shown.startswith("Grocery /")
    assert shown.endswith("/ Pizza")
    assert text_width(shown, 12) <= 200


def test_charts_whose_names_collide_all_get_a_file():
    figures = [Figure(("effects", name), name) for name in ("Région", "region", "../REGION", "地域", "部門")]
    assert list(chart_files(figures)) == [
        f"charts/effects{ending}.svg" for ending in ("-region", "-region-2", "-region-3", "", "-2")
    ]
