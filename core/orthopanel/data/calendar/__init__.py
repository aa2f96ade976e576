"""Turn a time column, in any ordinary spelling, into period numbers.

`numbers` and `text` parse the values onto one of the scales in `scales`. `steps` then finds the length of a
period. `zones` puts times on the local clock, and `building` holds the entry points.
"""

from orthopanel.data.calendar.building import Calendar, build_calendar

__all__ = ["Calendar", "build_calendar"]
