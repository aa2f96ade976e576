"""On a terminal, the running stage is one line that moves, under those that have finished."""

import sys
import time
from typing import TYPE_CHECKING

from orthopanel.exports import visible
from orthopanel_cli.display.lines import LineProgress, stage_label
from orthopanel_cli.messages import Messages

if TYPE_CHECKING:
    from rich.console import RenderableType
    from rich.live import Live

_BAR_WIDTH = 16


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
