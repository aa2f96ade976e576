"""Open the input of `predict` and `price` as the run opened its own, and write their output safely."""

import codecs
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from orthopanel._base.notices import Notice
from orthopanel.config.inputs import ReadOptions
from orthopanel.config.loading import parse_config
from orthopanel.config.models import Config
from orthopanel.data.expressions import parse_expression
from orthopanel.data.sources import Source, match_column, open_source
from orthopanel.data.sources.files import DataFile, find_files
from orthopanel.data.sources.formats import open_bytes
from orthopanel.data.sources.s3 import StoreError
from orthopanel.errors import ConfigError, OrthopanelError, OutputError
from orthopanel.exports import PRICES_TITLE, spreadsheet_safe
from orthopanel.results import Results
from orthopanel.store.destinations import (
    Input,
    inputs_of,
    refuse_among_inputs,
    refuse_moved_input,
    write_together,
)
from orthopanel.store.writing import write_file, writing

_PARQUET_SUFFIXES = (".parquet", ".parq", ".pq")
# Options that stand or fall together. `footer_rows` is absent: on another file it would drop real rows.
_OPTION_GROUPS = (
    ("encoding",),
    ("separator", "quote", "sheet", "header_row"),
    ("missing", "trim"),
    ("decimal", "thousands"),
    ("value_labels",),
)


def open_like_run(results: Results, path: str, given: dict[str, Any]) -> Source:
    """Opens new rows with the `given` read options, and those of the run that suit the file."""
    config = parse_config(results.config)
    inherited = config.data.read.model_dump(exclude_defaults=True)
    if Path(path).resolve() == Path(config.data.path or "").resolve():
        return open_source(path, ReadOptions(**inherited | given))
    inherited = {key: value for key, value in inherited.items() if key not in given}
    if "encoding" in inherited and any(map(_is_utf8, find_files(path).files[:1])):
        del inherited["encoding"]
    names, kept = _columns_named(config), dict[str, Any]()
    source = _opened(path, given)
    for group in _OPTION_GROUPS:
        options = {key: inherited[key] for key in group if key in inherited}
        trial = _opened(path, given | kept | options) if options else None
        # Value labels change which columns are numbers, so their number says nothing about the fit.
        depth = 1 if "value_labels" in options else 2
        if trial and (source is None or _fit(trial, names)[:depth] >= _fit(source, names)[:depth]):
            source, kept = trial, kept | options
    columns = source.columns if source else []
    if text := [name for name in inherited.get("text", []) if match_column(name, columns)]:
        source, kept = None, kept | {"text": text}
    source = source or open_source(path, ReadOptions(**given | kept))
    for keys, verdict in ((kept, "apply"), (inherited.keys() - kept.keys(), "do not apply")):
        if keys:
            message = (
                f"Options of the run's data.read that {verdict} to this file: {', '.join(sorted(keys))}."
            )
            source.notes.append(Notice("read_options", message))
    return source


def check_destination(
    output: Path, data: str | None, results: Results, run_folder: Path, others: Sequence[Input] = ()
) -> None:
    """Refuses an output that would replace an input of this command or of the run, or be read as one."""
    if output.suffix.lower() not in (*_PARQUET_SUFFIXES, ".csv"):
        raise ConfigError(f"--output {output}: the name must end in .parquet or .csv.")
    refuse_among_inputs(output, [(data, "the input"), *others, *inputs_of(results.config["data"])])
    refuse_moved_input(output, run_folder)


def summary_page_path(output: Path, run_folder: Path) -> Path:
    """Beside the output. A page that is there already is replaced only if it is an earlier summary."""
    page = output.with_suffix(".html")
    with writing(page):
        is_foreign = page.exists() and PRICES_TITLE.encode() not in page.read_bytes()[:2000]
    if is_foreign or page.resolve() == (run_folder / "report.html").resolve():
        raise OutputError(f"The summary would replace {page}, which is not one. Choose another --output.")
    return page


def write_table(frame: pl.DataFrame, output: Path) -> None:
    write_file(output, _table_writer(frame, output))


def write_with_page(frame: pl.DataFrame, output: Path, page: Path, text: str) -> None:
    """Both or neither, so that a list never stands beside another list's summary."""
    content = text.encode(errors="backslashreplace")
    write_together({output: _table_writer(frame, output), page: lambda path: path.write_bytes(content)})


def _table_writer(frame: pl.DataFrame, output: Path) -> Callable[[Path], object]:
    if output.suffix.lower() in _PARQUET_SUFFIXES:
        return frame.write_parquet
    return pl.DataFrame([_for_csv(column) for column in frame.iter_columns()]).write_csv


def _for_csv(column: pl.Series) -> pl.Series:
    if column.dtype.is_nested():
        raise ConfigError(f"CSV cannot hold the nested column '{column.name}'. End --output in .parquet.")
    if column.dtype == pl.Duration:
        column = column.dt.to_string()
    elif column.dtype in (pl.String, pl.Categorical, pl.Enum):
        column = column.cast(pl.String)
        # Only text that starts with a sign or holds a control character can need guarding.
        suspects = column.filter(column.str.contains(r"^[^\p{L}\d]|\p{Cc}")).unique()
        column = column.replace({text: spreadsheet_safe(text) for text in suspects})
    return column.alias(spreadsheet_safe(column.name))


def _opened(path: str, options: dict[str, Any]) -> Source | None:
    try:
        return open_source(path, ReadOptions(**options))
    except StoreError:
        raise
    except (OrthopanelError, ValueError):
        return None


def _fit(source: Source, names: Sequence[str]) -> tuple[int, int]:
    """How many of the run's columns the source has, and how many columns it reads as numbers."""
    known = sum(match_column(name, source.columns) is not None for name in names)
    return known, sum(dtype.is_numeric() for dtype in source.head(0).dtypes)


def _columns_named(config: Config) -> list[str]:
    data, model = config.data, config.model
    expressions = (parse_expression(name, text) for name, text in data.derive.items())
    inputs = [name for expression in expressions for name in expression.inputs]
    inputs += [name for join in data.join for name in join.our_columns(data.time)]
    return [*model.heterogeneity, *model.hierarchy, *model.treatment, model.outcome, *data.unit, *inputs]


def _is_utf8(file: DataFile) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        with open_bytes(file) as content:
            return all(
                "\0" not in decoder.decode(block) for block in iter(lambda: content.read(1 << 20), b"")
            )
    except (UnicodeError, OSError, EOFError):
        return False
