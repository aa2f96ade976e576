"""Settings that override what is detected about a file and its time column."""

from orthopanel.config.base import Section


class ReadOptions(Section):
    """`data.read`: how to read the file."""


class CalendarOptions(Section):
    """`data.calendar`: how to turn the time column into period numbers."""
