from datetime import date
from decimal import Decimal

import polars as pl
import pytest

from orthopanel.data.sources import match_column
from orthopanel.data.sources.numbers import as_numbers, stray_text
from orthopanel.errors import ConfigError, DataError


def test_match_column():
    assert match_column("price", ["Price", "price"]) == "price"
    assert match_column("anne\u0301e fiscale", [" Année\u00a0Fiscale "]) == " Année\u00a0Fiscale "
    assert match_column("prices", ["price"]) is None
    with pytest.raises(ConfigError, match="'Price', 'PRICE'"):
        match_column("price", ["Price", "PRICE"])


@pytest.mark.parametrize(
    "series",
    [
        pl.Series([True, None]),
        pl.Series([1, None], dtype=pl.UInt8),
        pl.Series([Decimal("1.00"), None]),
        pl.Series([" 01 ", "NA"]),
        pl.Series(["1e0", "."], dtype=pl.Categorical),
    ],
    ids=lambda series: str(series.dtype),
)
def test_as_numbers(series):
    numbers = as_numbers(series, "model.outcome")
    assert numbers.dtype == pl.Float64 and numbers.to_list() == [1, None]


@pytest.mark.parametrize(
    ("values", "shown"),
    [
        (["1", "twelve"], "twelve"),
        (["1,5", "oops"], "oops"),
        (["$3", "4 €"], r"\$3"),
        ([date(2020, 1, 2)], "2020-01-02"),
    ],
)
def test_what_is_no_number_is_shown(values, shown):
    with pytest.raises(DataError, match=f"'price'.*{shown}"):
        as_numbers(pl.Series("price", values), "model.outcome")


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (["1", "2", "NA", "refused"], "refused"),
        (["1,5", "2,5", "oops"], "oops"),
        (["12%", "15%"], "12%"),
        (["007", "7", "NA"], None),
        (["a", "b", "3"], None),
        (["27.12.2015", "03.01.2016"], None),
        ([1, 2], None),
    ],
)
def test_stray_text(values, expected):
    assert stray_text(pl.Series(values)) == expected
