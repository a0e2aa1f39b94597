"""Times of day, as headers state them: with or without a date and a time zone."""

import re
from dataclasses import dataclass
from datetime import date, datetime

from .units import DAY, HOUR, MINUTE

CLOCK_STEP = 1.0  # s; many consoles write their clock's whole seconds
_CLOCK = re.compile(r"([01]?[0-9]|2[0-3]):([0-5]?[0-9]):([0-5]?[0-9](?:\.[0-9]*)?)")
_DICOM_CLOCK = re.compile(r"([01][0-9]|2[0-3])([0-5][0-9])([0-5][0-9](?:\.[0-9]*)?)")
_DATE_AND_CLOCK = re.compile(r"([0-9]{4}-[0-9]{2}-[0-9]{2}|[0-9]{8})[T ]?(.+)")
_EPOCH = date(1970, 1, 1).toordinal()


@dataclass(frozen=True, slots=True)
class Moment:
    """A time of day in seconds, with the number of its day and its offset from UTC in seconds where they are known."""

    seconds: float
    day: int | None = None
    zone: float | None = None

    @classmethod
    def of(cls, value: object) -> "Moment | None":
        """From a datetime, seconds since 1970, or "10:35:00" or DICOM's "103500.0" with or without a date before it.

        None for 0 and for anything else.
        """
        if isinstance(value, datetime):
            offset = value.utcoffset()
            seconds_of_day = value.hour * HOUR + value.minute * MINUTE + value.second
            return cls(seconds_of_day, value.toordinal(), None if offset is None else offset.total_seconds())
        if isinstance(value, int | float) and value:
            return cls(value % DAY, _EPOCH + int(value // DAY))
        if isinstance(value, str) and (found := _DATE_AND_CLOCK.fullmatch(value.strip())):
            seconds, day = clock_seconds(found[2]), day_number(found[1])
            return None if seconds is None or day is None else cls(seconds, day)
        seconds = clock_seconds(value)
        return None if seconds is None else cls(seconds)

    def since(self, other: "Moment") -> float:
        """The seconds from `other` to this moment. Without both dates, the two are taken to be within 12 hours."""
        seconds = self.seconds - other.seconds
        if self.zone is not None and other.zone is not None:
            seconds -= self.zone - other.zone
        if self.day is None or other.day is None:
            return (seconds + DAY / 2) % DAY - DAY / 2
        return (self.day - other.day) * DAY + seconds


def day_number(text: str) -> int | None:
    """The ordinal of "2024-03-05", "2024.03.05" or DICOM's "20240305", or None for anything else."""
    found = re.fullmatch(r"([0-9]{4})[.-]?([0-9]{2})[.-]?([0-9]{2})", text)
    try:
        return date(int(found[1]), int(found[2]), int(found[3])).toordinal() if found else None
    except ValueError:
        return None


def clock_seconds(value: object) -> float | None:
    """Seconds since midnight of "10:35:00" or DICOM's "103500.000", or None for anything else."""
    found = isinstance(value, str) and (_CLOCK.fullmatch(value.strip()) or _DICOM_CLOCK.fullmatch(value.strip()))
    return HOUR * int(found[1]) + MINUTE * int(found[2]) + float(found[3]) if found else None


def clock_text(seconds: float) -> str:
    """The time of day as hh:mm:ss, of a moment in seconds after any midnight."""
    minutes, second = divmod(int(seconds % DAY), 60)
    return f"{minutes // 60 % 24:02d}:{minutes % 60:02d}:{second:02d}"
