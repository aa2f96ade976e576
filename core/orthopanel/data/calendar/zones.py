"""Time zones: which times have one, how they are put on the local clock, and when UTC's days mislead."""

from collections.abc import Callable

import polars as pl

from orthopanel._base.notices import Notice
from orthopanel.config.inputs import CalendarOptions
from orthopanel.data.calendar.scales import Context, Timestamps
from orthopanel.data.sources.dtypes import is_text

_CLOCK = r"(?i)\d(?::\d\d|[t ]\d\d)[\d:.,]* ?(?:[ap]\.?m\.?)? ?"
_ZONED = _CLOCK + r"(?:z|utc|gmt|(?:utc|gmt)?[-+]\d\d(?::?\d\d)?)\s*$"
_IN_UTC = _CLOCK + r"(?:z|utc|gmt|(?:utc|gmt)?[-+]00(?::?00)?)\s*$"
_TIME_OF_DAY = r"(?i)\d:\d|\dt\d"


def in_zone(zone: str, clock: pl.Series) -> pl.Series:
    """The moments at which a zone's clock shows these times.

    Where daylight saving repeats an hour the first is taken, and where it skips one, the next.
    """

    def moments(times: pl.Series) -> pl.Series:
        return times.dt.replace_time_zone(zone, ambiguous="earliest", non_existent="null")

    found = moments(clock)
    is_whole = found.null_count() == clock.null_count()
    return found if is_whole else found.fill_null(moments(clock.dt.offset_by("1h")))


def localised(options: CalendarOptions, values: pl.Series) -> pl.Series:
    """Stored times in the zone of `options.timezone`. Those without any zone are taken to be local."""
    if options.timezone is None or not isinstance(values.dtype, pl.Datetime):
        return values
    if values.dtype.time_zone is None:
        if options.recorded_in is None:
            return values
        values = in_zone(options.recorded_in, values)
    return values.dt.convert_time_zone(options.timezone)


def localised_spellings(stamps: Timestamps, values: pl.Series, context: Context) -> Timestamps:
    """As `localised`, for times that were parsed from these `values`. Each may state a zone or not."""
    options = context.options
    if options.timezone is None:
        return stamps
    zoned = _have_zone(values, options, _ZONED)
    moments = pl.Series(stamps.utc).cast(pl.Datetime("us", "UTC")).dt.convert_time_zone(options.timezone)
    if not zoned.all():
        clock = pl.Series(stamps.local).cast(pl.Datetime("us"))
        local = in_zone(options.timezone, clock)
        if options.recorded_in:
            # A bare date is a day of the local calendar.
            timed = values.str.contains(_TIME_OF_DAY) if values.dtype == pl.String else values.is_not_null()
            local = localised(options, clock).zip_with(timed, local)
        elif not zoned.any():
            return stamps
        moments = moments.zip_with(zoned, local)
    return Timestamps.of(moments)


def have_zone(values: pl.Series, options: CalendarOptions) -> bool:
    """Whether all of these times state their zone, so that each is one moment."""
    return _have_zone(values.drop_nulls(), options, _ZONED).all()


def _have_zone(values: pl.Series, options: CalendarOptions, spelling: str) -> pl.Series:
    if isinstance(values.dtype, pl.Datetime):
        zone = values.dtype.time_zone
        found = zone in ("UTC", "Etc/UTC", "GMT", "Etc/GMT") if spelling == _IN_UTC else zone is not None
    elif not (found := options.format in ("unix_seconds", "%s")) and is_text(values.dtype):
        return values.cast(pl.String).str.contains(spelling)
    return pl.repeat(found, len(values), eager=True)


class ZoneCheck:
    """Watches times that are cut into days, and says if the cut may not fall at the local midnight."""

    # A shop is closed in these hours of UTC only if UTC's days are its own too.
    _NIGHT = (23, 0, 1, 2, 3, 4)
    _MOST_AT_NIGHT = 0.01
    # Of each batch. A column has one zone, or changes it with the season.
    _ROWS = 2_000

    def __init__(
        self, name: str, options: CalendarOptions, read: Callable[[pl.DataFrame], pl.Series]
    ) -> None:
        """`read` gives the times of some rows, from their column `name`."""
        self._name, self._options, self._read = name, options, read
        self._in_utc, self._has_zone, self._example = True, False, ""
        self._hours = pl.Series(dtype=pl.Int8)

    def add(self, batch: pl.DataFrame) -> None:
        stored = batch[self._name].gather_every(batch.height // self._ROWS + 1)
        rows = pl.DataFrame({"stored": stored, "time": self._read(stored.to_frame())}).drop_nulls()
        if rows["time"].dtype != pl.Datetime:
            return
        self._in_utc &= _have_zone(rows["stored"], self._options, _IN_UTC).all()
        self._has_zone |= _have_zone(rows["stored"], self._options, _ZONED).any()
        # Midnights stand for whole days.
        rows = rows.filter(pl.col("time").dt.time() != pl.time(0))
        self._hours.append(rows["time"].dt.hour())
        if rows.height and not self._example:
            self._example = rows["time"].sort().head(1).dt.to_string("%Y-%m-%d %H:%M").item()

    def report(self, notes: list[Notice], use: str, matters: bool = True) -> None:
        """Adds to `notes`, once. `use` says what is done by the day. Only `utc_times` is no warning."""
        if (found := self._notice(use, matters)) and all(note.code != found.code for note in notes):
            notes.append(found)

    def _notice(self, use: str, matters: bool) -> Notice | None:
        options, start = self._options, f"'{self._name}' holds times such as {self._example}"
        if not self._example or options.recorded_in:
            return None
        if options.timezone and not self._has_zone:
            message = (
                f"{start} without a time zone, so data.calendar.timezone leaves them as they are. If they "
                "are in UTC, set data.calendar.recorded_in: UTC. If they are local, set it to "
                f"{options.timezone}."
            )
            return Notice("no_time_zone", message)
        if options.timezone or not self._in_utc:
            return None
        is_open_at_night = self._hours.is_in(self._NIGHT).sum() > self._MOST_AT_NIGHT * len(self._hours)
        message = (
            f"{start} in UTC, so {use} by UTC's midnight. In another time zone that pairs some hours' sales "
            "with another day's price, and weakens the effect. Set data.calendar.timezone to the local "
            "zone, such as America/Los_Angeles, or to UTC."
        )
        return Notice("utc_days" if matters and is_open_at_night else "utc_times", message)
