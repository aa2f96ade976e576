"""Runs a config into a folder, reusing every stage whose inputs have not changed.

Nothing numerical is imported until a stage has to run, so a run with nothing to do ends at once.
"""

import json
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from orthopanel._base.notices import Notice, name_some
from orthopanel.config.addresses import refuse_remote_output
from orthopanel.config.combinations import check_combinations
from orthopanel.config.models import Config
from orthopanel.data.sources.files import find_files
from orthopanel.errors import OrthopanelError, OutputError
from orthopanel.progress import Progress
from orthopanel.results import Results
from orthopanel.store.cache_keys import FOLDERS, INDEX, RESULTS, STAGES, stage_keys, stage_named
from orthopanel.store.folder import LOG, RunFolder, Stored, locked_folder
from orthopanel.store.inputs import Inputs, refuse_output_among_data
from orthopanel.store.run_log import RunLog
from orthopanel.store.stored import load_results
from orthopanel.version import __version__


@dataclass(frozen=True)
class Outcome:
    # None when the run was stopped early on request.
    results: Results | None
    # The folder that holds the last stage that was asked for.
    location: Path
    warnings: list[dict[str, str]]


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
    refuse_remote_output(path)
    config = config.model_copy(update={"output": str(path)})
    last = STAGES[-1] if until is None else stage_named(until)
    wanted = [*STAGES, RESULTS] if last == STAGES[-1] else list(STAGES[: STAGES.index(last) + 1])
    for data_path in config.data.paths:
        refuse_output_among_data(data_path, path)
        # Missing data are refused before a folder is made.
        find_files(data_path)
    progress = progress or Progress()
    with locked_folder(path) as folder:
        log = RunLog(path / LOG, progress, json_log)
        log.write("run_started", f"orthopanel {__version__} on {config.data.path}")
        try:
            outcome = _run(config, folder, wanted, force, log)
        except BaseException as error:
            cause = str(error) if isinstance(error, OrthopanelError) else f"stopped by {type(error).__name__}"
            with suppress(OutputError):
                log.write("error", cause)
            raise
        try:
            for warning in outcome.warnings:
                log.write("warning", warning["message"], code=warning["code"])
            log.write("run_finished", str(outcome.location))
        except OutputError as error:
            # A failure would tell the caller that the old results still stand.
            progress.announce(f"The run is complete, but its log is not. {error}")
        return outcome


def _run(config: Config, folder: RunFolder, wanted: list[str], force: bool, log: RunLog) -> Outcome:
    inputs = Inputs(config.data.paths)
    inputs.refuse_artifacts(folder.path, folder.owned)
    keys = stage_keys(config, inputs.fingerprints, folder.path)
    done: dict[str, Stored] = {}
    for stage in [] if force else wanted:
        found = folder.find(stage, keys[stage], _last_token(done))
        if found is None:
            break
        done[stage] = found
    if folder.damaged:
        log.announce(f"Missing or damaged, and made again: {name_some(folder.damaged)}.")
    if len(done) == len(wanted):
        _log_reuse(done, log)
    else:
        from orthopanel.pipeline.producing import Producer

        with Producer(config, folder, done, log, inputs) as producer:
            if 0 < len(done) < len(STAGES) and not producer.can_hold(done["panel"]):
                log.announce(
                    "The stored partitions are too large for these settings, so all stages run again."
                )
                done.clear()
            _log_reuse(done, log)
            for stage in wanted[len(done) :]:
                done[stage] = producer.make(stage, keys[stage], _last_token(done))
    # A partial run waits its turn rather than displace finished results.
    waits = RESULTS not in done and folder.has_results
    if not waits and not folder.is_published(done):
        folder.publish(done, _provenance(inputs, done))
    if RESULTS in done:
        results = load_results(folder.path)
        return Outcome(results, folder.path, results.warnings)
    indexes = ((stored.root if waits else folder.path) / FOLDERS[s] / INDEX for s, stored in done.items())
    warnings = [
        Notice(**each).record() for index in indexes for each in json.loads(index.read_bytes())["warnings"]
    ]
    return Outcome(None, done[wanted[-1]].root if waits else folder.path, warnings)


def _log_reuse(done: dict[str, Stored], log: RunLog) -> None:
    for stage in done:
        log.finish(stage, 0.0, True)


def _last_token(done: dict[str, Stored]) -> str | None:
    return next((stored.record["token"] for stored in reversed(done.values())), None)


def _provenance(inputs: Inputs, done: dict[str, Stored]) -> dict[str, Any]:
    # From the stages, since the run that publishes them may have computed none.
    versions = {name: each for stored in done.values() for name, each in stored.record["versions"].items()}
    return {
        "finished": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": versions,
        "inputs": inputs.fingerprints,
    }
