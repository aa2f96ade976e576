"""How a run reports what it is doing. This base class ignores it all."""


class Progress:
    def start(self, stage: str) -> None:
        """A stage begins."""

    def advance(self, task: str, done: int, total: int) -> None:
        """`done` of `total` steps of a task inside the current stage are finished."""

    def finish(self, stage: str, seconds: float, reused: bool) -> None:
        """A stage ended, or was taken from an earlier run."""

    def announce(self, message: str) -> None:
        """Something the user should know now rather than at the end."""
