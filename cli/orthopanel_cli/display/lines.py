"""Progress as plain or JSON lines."""

import time
from collections.abc import Callable

from orthopanel.progress import Progress
from orthopanel.store.cache_keys import RESULTS, STAGES
from orthopanel_cli.messages import Messages

_SECONDS_BETWEEN_LINES = 5.0


def stage_label(stage: str) -> str:
    if stage not in (*STAGES, RESULTS):
        return stage
    number = "" if stage == RESULTS else f"[{STAGES.index(stage) + 1}/{len(STAGES)}]"
    return f"{number:5} {stage:12}"


class LineProgress(Progress):
    """A line for each finished stage, and one every few seconds inside a long one."""

    def __init__(self, messages: Messages, clock: Callable[[], float] = time.monotonic) -> None:
        self._messages, self._clock = messages, clock
        self._stage, self._last_line = "", clock()

    def start(self, stage: str) -> None:
        self._stage, self._last_line = stage, self._clock()
        if self._messages.as_json:
            self._messages.progress("stage_started", stage, stage=stage)

    def advance(self, task: str, done: int, total: int) -> None:
        if self._clock() - self._last_line >= _SECONDS_BETWEEN_LINES:
            self._last_line = self._clock()
            message = f"{self._label(self._stage)} {task}: {done:,} of {total:,}"
            self._messages.progress("progress", message, stage=self._stage, task=task, done=done, total=total)

    def finish(self, stage: str, seconds: float, reused: bool) -> None:
        message = f"{self._label(stage)} {'reused' if reused else f'{seconds:.2f} s'}"
        self._messages.progress(
            "stage_finished", message, stage=stage, seconds=round(seconds, 3), reused=reused
        )

    def announce(self, message: str) -> None:
        self._messages.note(message)

    def _label(self, stage: str) -> str:
        return stage if self._messages.as_json else stage_label(stage)
