"""What a run tells its user besides the numbers."""

from collections.abc import Sequence
from dataclasses import dataclass

# Between the codes in a row's `warnings`.
WARNING_SEPARATOR = "; "


@dataclass(frozen=True)
class Notice:
    """A warning or a note. `code` is stable for programs; `message` is for people."""

    code: str
    message: str
    # The rows of the effects table that it concerns, if it concerns only some.
    effects: tuple[int, ...] = ()

    def record(self) -> dict[str, str]:
        return {"code": self.code, "message": self.message}


def name_some(names: Sequence[object], most: int = 4) -> str:
    """'a, b, c and 5 more', so that a message stays short however many things it concerns."""
    shown = ", ".join(str(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"
