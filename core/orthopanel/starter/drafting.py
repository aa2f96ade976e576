"""Proposes a config for some files, checks it against every row, and only then writes it."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from orthopanel._base.notices import Notice, name_some
from orthopanel.apply.table_files import write_table
from orthopanel.config.addresses import is_address
from orthopanel.config.loading import parse_config
from orthopanel.config.models import Data
from orthopanel.config.yaml_format import parse_yaml
from orthopanel.data.columns import rivals
from orthopanel.errors import ConfigError, DataError, OrthopanelError, OutputError
from orthopanel.pipeline.checking import check_config
from orthopanel.progress import Progress
from orthopanel.shell import shell_word
from orthopanel.starter.columns import Ask
from orthopanel.starter.modelling import ModelProposer
from orthopanel.starter.proposal import Proposal, config_text
from orthopanel.starter.roles import RoleFinder, choose_keys, choose_measures
from orthopanel.starter.tables import File, Tables, arrange_tables, open_files
from orthopanel.starter.wide import find_wide, to_long
from orthopanel.store.destinations import refuse_among_inputs
from orthopanel.store.writing import write_text, writing


@dataclass(frozen=True)
class ConfigDraft:
    tables: Tables
    proposal: Proposal
    # The check of every row may still change the proposal, so its text is made on demand.
    text_of: Callable[[Proposal], str]

    @property
    def text(self) -> str:
        return self.text_of(self.proposal)


def draft_config(
    paths: Sequence[str],
    output: Path,
    given: dict[str, list[str]],
    reading: dict[str, Any],
    force: bool,
    ask: Ask | None,
) -> ConfigDraft:
    """`given` holds the roles that flags name, and `reading` any `data.read` and `data.calendar`."""
    _check_destination(paths, output, force, "--output", "config")
    options = Data.model_validate(reading)
    files = open_files(paths, options)
    if "time" not in given and not {"outcome", "treatment"} <= given.keys():
        _refuse_wide_sheets(files)
    tables = arrange_tables(files, next(iter(given.get("outcome", [])), None), options)
    with _without_a_config(DataError):
        roles = RoleFinder(tables.joined(options), tables.traits, given, options.calendar, ask)
        choose_measures(roles)
        choose_keys(roles)
        roles.refuse_open_roles()
        proposal = ModelProposer(roles).propose()
    proposal.warnings += tables.warnings
    seen = {file.path: _seen_from(output, file.path) for file in files}
    calendar = reading.get("calendar", {})
    text_of = partial(config_text, tables=tables, paths=seen, config_name=output.name, calendar=calendar)
    return ConfigDraft(tables, proposal, text_of)


def write_checked(draft: ConfigDraft, output: Path, progress: Progress) -> dict[str, Any]:
    """Returns what `check` would report."""
    proposal = draft.proposal
    with _without_a_config(OrthopanelError):
        try:
            report = _checked(draft, output, progress)
        except DataError as error:
            # Rows outside the sample can rule out the pairs, and the rest of the model stands without them.
            if not (proposal.rivalry and str(error).startswith(rivals.KEY)):
                raise
            proposal.rivalry = replace(proposal.rivalry, is_on=False)
            proposal.warnings.append(Notice("cross_prices_off", f"{error} Until then it is only a comment."))
            report = _checked(draft, output, progress)
    write_text(output, draft.text)
    return report


def _checked(draft: ConfigDraft, output: Path, progress: Progress) -> dict[str, Any]:
    settings = parse_yaml(draft.text, str(output))
    settings["data"]["path"] = draft.tables.main.path
    for join, lookup in zip(settings["data"].get("join", []), draft.tables.lookups, strict=True):
        join["path"] = lookup.file.path
    return check_config(parse_config(settings), progress)


def write_long(path: str, output: Path, reading: dict[str, Any], force: bool) -> tuple[int, list[str]]:
    """Copies a wide sheet with one row for each period. Returns the copy's rows and columns."""
    if output.suffix.lower() not in (".parquet", ".csv"):
        raise ConfigError(f"--reshape {output}: the name must end in .parquet or .csv.")
    _check_destination([path], output, force, "--reshape", "copy")
    wide = find_wide(*open_files([path], Data.model_validate(reading)))
    if wide is None:
        raise ConfigError(
            f"--reshape: {path} does not have its periods across the columns. Leave out the flag."
        )
    long = to_long(wide)
    write_table(long, output)
    return long.height, long.columns


def _check_destination(paths: Sequence[str], output: Path, force: bool, flag: str, thing: str) -> None:
    for path in paths:
        if Path(path).resolve() in (Path.cwd(), *Path.cwd().parents):
            raise ConfigError(
                f"The folder {path} would also hold the results, which would then be read as data. "
                "Name the files with a glob in quotes, such as '*.csv'."
            )
    refuse_among_inputs(output, [(path, "the data") for path in paths], flag)
    with writing(output):
        if output.is_dir():
            raise OutputError(f"{flag} {output} is a folder. It names the {thing} file to write.")
        if output.exists() and not force:
            raise OutputError(f"{output} exists. Add --force to replace it, or choose another {flag}.")


def _refuse_wide_sheets(files: Sequence[File]) -> None:
    for wide in filter(None, map(find_wide, files)):
        path, read = wide.file.path, wide.file.read
        stem = "_".join(
            [Path(path).stem.replace("*", ""), *([read["sheet"]] if "sheet" in read else []), "long"]
        )
        flags = [part for key, value in read.items() for part in ("--set", f"data.read.{key}={value}")]
        words = ["orthopanel", "init", path, *flags, "--reshape", f"{stem}.parquet"]
        raise ConfigError(
            f"{path} is a wide sheet: its periods run across the columns "
            f"({name_some(wide.headers, 3)}). A panel needs one row for each unit and period. "
            f"To write a copy in that shape:\n  {' '.join(map(shell_word, words))}\n"
            "If the columns are not periods, say --cross-section or name the --time."
        )


@contextmanager
def _without_a_config(kind: type[OrthopanelError]) -> Iterator[None]:
    try:
        yield
    except kind as error:
        raise type(error)(
            f"{error}\nNo config was written. Name the roles with flags, or use --set for a key named above."
        ) from None


def _seen_from(config: Path, data: str) -> str:
    """The data's own name is kept even if it is a link, which may be meant to move."""
    if is_address(data):
        return data
    target = Path(data).absolute()
    real = target.resolve() if target.name == ".." else target.parent.resolve() / target.name
    relative = Path(os.path.relpath(real, config.absolute().parent.resolve())).as_posix()
    return f"./{relative}" if relative.startswith("~") else relative
