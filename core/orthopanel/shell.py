"""Words of the commands that are printed for a user to copy."""

import re
import shlex
import sys


def shell_word(text: str) -> str:
    """`text` as one argument. On Windows that takes double quotes, which both of its shells read."""
    if sys.platform != "win32":
        return shlex.quote(text)
    if re.fullmatch(r"[\w+:./\\-]+", text):
        return text
    # Only before a quote does a backslash escape anything.
    escaped = re.sub(r'(\\+)(?="|\Z)', r"\1\1", text).replace('"', '""')
    return f'"{escaped}"'
