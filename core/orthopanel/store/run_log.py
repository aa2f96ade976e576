"""run.log: what every run in a folder did, appended as it happens."""

import json
from datetime import datetime
from pathlib import Path
from typing import Any

from orthopanel.progress import Progress
from orthopanel.store.writing import writing


def json_event(event: str, message: str, **fields: Any) -> str:
    now = datetime.now().astimezone().isoformat(timespec="milliseconds")
    level = event if event in ("warning", "error") else "info"
    return json.dumps({"time": now, "level": level, "event": event, "message": message, **fields})


class RunLog(Progress):
    """Passes progress on, and records all of it but the counts."""

    def __init__(self, path: Path, shown: Progress, as_json: bool) -> None:
        self._path, self._shown, self._as_json = path, shown, as_json

    def write(self, event: str, message: str, **fields: Any) -> None:
        now = datetime.now().astimezone().isoformat(timespec="seconds")
        line = json_event(event, message, **fields) if self._as_json else f"{now} {event}: {message}"
        with writing(self._path), self._path.open("a+b") as file:
            # A full disk may have cut the last line short.
            file.seek(max(file.tell() - 1, 0))
            start = "" if file.read(1) in (b"", b"\n") else "\n"
            file.write(f"{start}{line}\n".encode(errors="backslashreplace"))

    def start(self, stage: str) -> None:
        self.write("stage_started", stage, stage=stage)
        self._shown.start(stage)

    def advance(self, task: str, done: int, total: int) -> None:
        self._shown.advance(task, done, total)

    def finish(self, stage: str, seconds: float, reused: bool) -> None:
        message = f"{stage} was reused" if reused else f"{stage} took {seconds:.2f} s"
        self.write("stage_finished", message, stage=stage, seconds=round(seconds, 3), reused=reused)
        self._shown.finish(stage, seconds, reused)

    def announce(self, message: str) -> None:
        self.write("note", message)
        self._shown.announce(message)
