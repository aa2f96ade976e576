"""The errors and the warning that a user can act on. Each error carries the exit code of the command."""

import re
from collections.abc import Iterable

from orthopanel.shell import shell_word

# In an address: a user and a password, even if it was cut short or made a path; and a query.
_CREDENTIALS = re.compile(
    r"(\bs3[an]?:/+)[^/\s]*(?::\S*(?=@)|:\S+|(?=@))|(\w\w:/+)[^/\s]*:\S*(?=@)|(:/[^\s?]*\?)[\w-]+=\S*",
    re.IGNORECASE,
)


class OrthopanelError(Exception):
    """A failure with a known cause. Any other exception is a bug."""

    exit_code = 1

    def __init__(self, message: object = "") -> None:
        super().__init__(without_credentials(str(message)))


class ConfigError(OrthopanelError):
    """Wrong usage or a wrong config."""

    exit_code = 2


class DataError(OrthopanelError):
    """The data cannot be read, or cannot support the model."""

    exit_code = 3


class OutputError(OrthopanelError):
    """The output folder is busy, or cannot be written."""

    exit_code = 4


class OrthopanelWarning(UserWarning):
    """A reason to doubt a result. `code` is stable for programs, and the text starts with it."""

    def __init__(self, message: str, code: str = "") -> None:
        super().__init__(f"{code}: {message}" if code else message)
        self.code = code


def without_credentials(text: str) -> str:
    """Messages repeat what they were given, which may be an address with a secret in it."""
    return _CREDENTIALS.sub(lambda found: f"{found[found.lastindex or 0]}***", text)


def missing_extra(extra: str, purpose: str) -> ConfigError:
    package = shell_word(f"orthopanel[{extra}]")
    return ConfigError(f"{purpose} needs the '{extra}' extra. Install it: pip install {package}")


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """A sentence naming the nearest known spelling, with a leading space; empty if none is near."""
    from difflib import get_close_matches

    by_folded = {candidate.casefold(): candidate for candidate in known}
    nearest = get_close_matches(name.casefold(), by_folded, n=1, cutoff=0.55)
    return f" Did you mean '{by_folded[nearest[0]]}'?" if nearest else ""
