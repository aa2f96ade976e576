"""Progress as plain or JSON lines; on a terminal, as one moving line under the finished stages."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from orthopanel.exports import visible
from orthopanel.progress import Progress
from orthopanel.store.cache_keys import RESULTS, STAGES
from orthopanel_cli.messages import Messages
from orthopanel_cli.streams import can_draw

if TYPE_CHECKING:
    from rich.console import RenderableType
    from rich.live import Live

_SECONDS_BETWEEN_LINES = 5.0
_BAR_WIDTH = 16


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


class LiveProgress(LineProgress):
    """Rich is imported when a stage first has work to do, so a run that reuses everything stays quick."""

    def __init__(self, messages: Messages) -> None:
        super().__init__(messages)
        self._live: Live | None = None
        self._started = time.monotonic()
        self._task: tuple[str, int, int] | None = None

    def start(self, stage: str) -> None:
        self._stage, self._started, self._task = stage, time.monotonic(), None
        if self._live is None:
            self._open()

    def advance(self, task: str, done: int, total: int) -> None:
        self._task = task, done, total

    def finish(self, stage: str, seconds: float, reused: bool) -> None:
        self._stage = ""
        super().finish(stage, seconds, reused)

    def close(self) -> None:
        self._messages.above_display = None
        if self._live is not None:
            self._live.stop()

    def _open(self) -> None:
        from rich.console import Console
        from rich.live import Live
        from rich.text import Text

        console = Console(file=sys.stderr)
        self._live = Live(
            console=console,
            get_renderable=self._line,
            refresh_per_second=8,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self._messages.above_display = lambda text: console.print(Text.from_ansi(text), soft_wrap=True)
        self._live.start()
        # A process that is killed could not bring a hidden cursor back.
        console.show_cursor()

    def _line(self) -> "RenderableType":
        from rich.progress_bar import ProgressBar
        from rich.table import Table
        from rich.text import Text

        if not self._stage:
            return Text()
        cells: list[RenderableType] = [
            Text(
                f"{stage_label(self._stage)} {time.monotonic() - self._started:4.1f} s", "bold", no_wrap=True
            )
        ]
        if self._task:
            task, done, total = self._task
            cells.append(ProgressBar(total, done, _BAR_WIDTH))
            cells.append(Text(visible(f"{done:,}/{total:,} {task}"), no_wrap=True, overflow="crop"))
        line = Table.grid(padding=(0, 2))
        line.add_row(*cells)
        return line


@contextmanager
def open_progress(messages: Messages) -> Iterator[Progress]:
    if messages.quiet or messages.as_json or not can_draw(sys.stderr):
        yield LineProgress(messages)
        return
    progress = LiveProgress(messages)
    try:
        yield progress
    finally:
        progress.close()


@contextmanager
def working_on(name: str, messages: Messages) -> Iterator[Progress]:
    """Progress for a command of one step, which leaves no line behind."""
    with open_progress(messages) as progress:
        progress.start(name)
        yield progress
