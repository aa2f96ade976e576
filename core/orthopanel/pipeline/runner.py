"""Runs a config into a folder, reusing every stage whose inputs have not changed.

Nothing numerical is imported until a stage has to run, so a run with nothing to do ends at once.
"""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from orthopanel.config.combinations import check_combinations
from orthopanel.config.models import Config
from orthopanel.errors import ConfigError, OrthopanelError, OutputError
from orthopanel.notices import name_some
from orthopanel.pipeline.folder import LOG, RunFolder, Stored, locked_folder
from orthopanel.pipeline.keys import RESULTS, STAGES, fingerprint_inputs, stage_keys
from orthopanel.pipeline.run_log import RunLog
from orthopanel.pipeline.stored import load_results
from orthopanel.progress import Progress
from orthopanel.results import Results
from orthopanel.sources.files import source_files
from orthopanel.version import __version__


@dataclass(frozen=True)
class Outcome:
    # None when the run was stopped early on request.
    results: Results | None
    # The folder that holds the last stage that was asked for.
    location: Path


def output_folder(config_path: Path, config: Config, requested: Path | None) -> Path:
    return (requested or Path(config.output or Path("runs", config_path.stem))).absolute()


def run_config(
    config: Config,
    path: Path,
    force: bool = False,
    until: str | None = None,
    progress: Progress | None = None,
    json_log: bool = False,
) -> Outcome:
    check_combinations(config)
    config = config.model_copy(update={"output": str(path)})
    files = source_files(config.data.path or "")
    if Path(config.data.path or "").resolve() in (path.resolve(), *path.resolve().parents):
        raise ConfigError(
            f"The output {path} lies inside data.path, so results would be read as data. Choose another."
        )
    wanted = [*STAGES, RESULTS] if until in (None, STAGES[-1]) else list(STAGES[: STAGES.index(until) + 1])
    with locked_folder(path) as folder:
        log = RunLog(path / LOG, progress or Progress(), json_log)
        log.write("run_started", f"orthopanel {__version__} on {config.data.path}")
        try:
            outcome = _run(config, folder, files, wanted, force, log)
        except BaseException as error:
            cause = str(error) if isinstance(error, OrthopanelError) else f"stopped by {type(error).__name__}"
            with suppress(OutputError):
                log.write("error", cause)
            raise
        for warning in outcome.results.warnings if outcome.results else []:
            log.write("warning", warning["message"], code=warning["code"])
        log.write("run_finished", str(outcome.location))
        return outcome


def _run(
    config: Config, folder: RunFolder, files: list[Path], wanted: list[str], force: bool, log: RunLog
) -> Outcome:
    stamps = _stamps(files)
    inputs = fingerprint_inputs(files)
    keys = stage_keys(config, inputs, folder.path)
    done: dict[str, Stored] = {}
    for stage in [] if force else wanted:
        found = folder.find(stage, keys[stage], _last_token(done))
        if found is None:
            break
        done[stage] = found
        log.finish(stage, 0.0, True)
    if folder.damaged:
        log.announce(f"Missing or damaged, and made again: {name_some(folder.damaged)}.")
    if len(done) < len(wanted):
        from orthopanel.pipeline.producing import Producer

        with Producer(config, folder, done, log, unchanged=lambda: _stamps(files) == stamps) as producer:
            for stage in wanted[len(done) :]:
                done[stage] = producer.make(stage, keys[stage], _last_token(done))
    finished = RESULTS in done
    has_news = any(stored.root != folder.path for stored in done.values()) or folder.published is None
    # A partial run waits its turn rather than displace finished results.
    if has_news and (finished or not folder.has_results):
        folder.publish(done, _provenance(inputs))
        return Outcome(load_results(folder.path) if finished else None, folder.path)
    return Outcome(load_results(folder.path) if finished else None, done[wanted[-1]].root)


def _last_token(done: dict[str, Stored]) -> str | None:
    return next((stored.record["token"] for stored in reversed(done.values())), None)


def _stamps(files: list[Path]) -> list[tuple[int, int] | None]:
    def stamp(file: Path) -> tuple[int, int] | None:
        try:
            status = file.stat()
        except OSError:
            return None
        return status.st_size, status.st_ctime_ns

    return [stamp(file) for file in files]


def _provenance(inputs: list[dict[str, Any]]) -> dict[str, Any]:
    import platform
    import sys
    from datetime import UTC, datetime

    names = ("numpy", "scipy", "polars", "numba", "pydantic", "pyarrow", "sklearn", "glmnet", "distributed")
    loaded = {
        name: getattr(sys.modules[name], "__version__", None) for name in names if sys.modules.get(name)
    }
    return {
        "finished": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": {"orthopanel": __version__, "python": platform.python_version(), **loaded},
        "inputs": inputs,
    }
