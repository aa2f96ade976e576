"""A role to fill, and what the file says about it."""

from collections.abc import Callable
from dataclasses import dataclass, field


@dataclass(frozen=True)
class RoleEvidence:
    """`columns` is None without real evidence, and empty where the evidence is that there is none."""

    columns: list[str] | None
    reason: str
    candidates: list[str] = field(default_factory=list)


# Given a role, its finding and the names of all columns, returns the columns that the user chooses.
Ask = Callable[[str, RoleEvidence, list[str]], list[str]]
