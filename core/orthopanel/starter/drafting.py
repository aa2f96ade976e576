"""Proposes a config for a file, checks it against every row, and only then writes it."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from orthopanel.config.loading import parse_config
from orthopanel.config.yaml_parsing import parse_yaml
from orthopanel.data.sources import open_source, source_files
from orthopanel.errors import ConfigError, OrthopanelError, OutputError
from orthopanel.pipeline.checking import check_config
from orthopanel.progress import Progress
from orthopanel.starter.config_text import config_text
from orthopanel.starter.proposal import Proposal, propose
from orthopanel.starter.questions import Ask
from orthopanel.store.writing import write_text, writing


@dataclass(frozen=True)
class Draft:
    proposal: Proposal
    text: str
    data: str


def draft_config(
    data: str,
    output: Path,
    given: dict[str, list[str]],
    reading: dict[str, Any],
    force: bool,
    ask: Ask | None,
) -> Draft:
    """`reading` holds any `read` and `calendar` sections of `data`."""
    if Path(data).resolve() in (Path.cwd(), *Path.cwd().parents):
        raise ConfigError(
            f"The folder {data} would also hold the results, which would then be read as data. "
            "Name the files with a glob in quotes, such as '*.csv'."
        )
    with writing(output):
        if output.exists() and any(output.samefile(file) for file in source_files(data)):
            raise ConfigError(f"--output {output} is the data. It names the config to write.")
        if output.is_dir():
            raise OutputError(f"--output {output} is a folder. It names the config file to write.")
        if output.exists() and not force:
            raise OutputError(f"{output} exists. Add --force to replace it, or choose another --output.")
    options = parse_config({"data": reading, "model": {"outcome": "y", "treatment": "d"}}).data
    proposal = propose(open_source(data, options.read), given, options.calendar, ask)
    return Draft(proposal, config_text(proposal, _seen_from(output, data), output.name, reading), data)


def write_checked(draft: Draft, output: Path, progress: Progress) -> dict[str, Any]:
    """Returns what `check` would report."""
    settings = parse_yaml(draft.text, str(output))
    settings["data"]["path"] = draft.data
    try:
        report = check_config(parse_config(settings), progress)
    except OrthopanelError as error:
        raise type(error)(
            f"{error}\nNo config was written. Name the roles with flags, or use --set for a key named above."
        ) from None
    write_text(output, draft.text)
    return report


def _seen_from(config: Path, data: str) -> str:
    """The data's own name is kept even if it is a link, which may be meant to move."""
    target = Path(data).absolute()
    real = target.resolve() if target.name == ".." else target.parent.resolve() / target.name
    relative = Path(os.path.relpath(real, config.absolute().parent.resolve())).as_posix()
    return f"./{relative}" if relative.startswith("~") else relative
