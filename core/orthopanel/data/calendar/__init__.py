"""Every ordinary spelling of time, as period numbers."""

from orthopanel.data.calendar.building import Calendar, build_calendar

__all__ = ["Calendar", "build_calendar"]
