"""Labels that differ only in ways that nobody can see, such as a no-break space for a space."""

from collections.abc import Iterable

import polars as pl

from orthopanel.data.distinct import Distinct

# Zero-width space, word joiner, byte-order mark, soft hyphen, and marks of direction.
_INVISIBLE = "[\u200b\u2060\ufeff\u00ad\u200e\u200f]"


def may_have_lookalikes(values: pl.Series) -> bool:
    distinct = Distinct.of(values.to_frame("label")).rows["label"].cast(pl.String)
    is_ascii = distinct.str.len_bytes().sum() == distinct.str.len_chars().sum()
    return ((distinct.str.strip_chars() if is_ascii else _as_seen(distinct)) != distinct).any()


def lookalikes(batches: Iterable[pl.Series]) -> dict[str, str]:
    """Each label that looks like another → the one that stands for both: the plainest that occurs."""
    labels = pl.Series(dtype=pl.String)
    for values in batches:
        labels = pl.concat([labels, values.drop_nulls().unique().cast(pl.String)]).unique()
    twins = (
        pl.DataFrame({"label": labels, "seen": _as_seen(labels)})
        .filter(pl.col("seen").is_duplicated())
        .sort(pl.col("label") != pl.col("seen"), "label")
        .select("label", kept=pl.col("label").first().over("seen"))
    )
    return dict(twins.filter(pl.col("label") != pl.col("kept")).iter_rows())


def _as_seen(text: pl.Series) -> pl.Series:
    visible = text.str.replace_all(_INVISIBLE, "").str.replace_all(r"\p{Zs}", " ")
    return visible.str.strip_chars().str.normalize("NFC")
