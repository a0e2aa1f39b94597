"""Which stated time of injection is believed, and how the one that a user types is read."""

import re
from collections.abc import Mapping
from dataclasses import replace

from .clock import Moment, clock_text
from .errors import InputError
from .units import DAY, HOUR, MINUTE, SECONDS_PER

MOST_HALF_LIVES_OF_UPTAKE = 10
SAME_INJECTION = MINUTE  # the injection is often noted to the minute
_LONGEST_USUAL_UPTAKE = 3 * HOUR
_ZONE_STEP = 15 * MINUTE
_DURATION = re.compile(r"([+-]?(?:[0-9]{1,9}(?:\.[0-9]*)?|\.[0-9]+))\s*([a-z]*)")
_SECONDS_PER = SECONDS_PER | {"": 1.0} | dict.fromkeys(["d", "day", "days"], DAY)


def is_blank(injected: Moment, started: Moment, *, is_dose_blank: bool) -> bool:
    """Whether this is the midnight that consoles write if no time was entered.

    In a header in UTC, local midnight is any whole quarter of an hour, and only the blank dose gives it away. An
    anonymiser may set the scan's time to midnight as well.
    """
    seconds = injected.since(started)
    if injected.seconds == 0:
        return started.seconds == 0 or not -_LONGEST_USUAL_UPTAKE < seconds < HOUR
    return is_dose_blank and injected.seconds % _ZONE_STEP == 0 and -DAY < seconds <= -_LONGEST_USUAL_UPTAKE


def with_possible_date(moment: Moment, started: Moment, half_life: float | None) -> Moment:
    """The moment, without its date if that is impossible. Anonymisers shift some dates and not others."""
    longest_before = max(DAY / 2, MOST_HALF_LIVES_OF_UPTAKE * (half_life or 0))
    return moment if -longest_before <= moment.since(started) <= DAY / 2 else replace(moment, day=None)


def why_impossible(seconds: float, end: float | None, half_life: float | None) -> str | None:
    """Words for an injection, in seconds from time zero, that cannot belong to a scan that lasts until `end`."""
    if seconds >= (HOUR if end is None else end):
        return "too late" if end is None else "after the end of the scan"
    return "too early" if seconds < -MOST_HALF_LIVES_OF_UPTAKE * (half_life or DAY) else None


def needs_date(injected: Moment, started: Moment, half_life: float | None) -> bool:
    """Whether a date is missing, and the tracer lives long enough to have been injected a day earlier."""
    is_dated = injected.day is not None and started.day is not None
    return not is_dated and DAY - injected.since(started) < MOST_HALF_LIVES_OF_UPTAKE * (half_life or 0)


def contradiction(times: Mapping[str, float], started: Moment) -> str | None:
    """Words for two of the `times`, by their keys and in seconds after `started`, that are not one time of day."""
    (first_key, first), *others = times.items()
    for key, time in others:
        if abs(Moment(time).since(Moment(first))) > SAME_INJECTION:
            one, other = (clock_text(round(started.seconds + each)) for each in (first, time))
            return f"the injection is at {one} by {first_key} and at {other} by {key}"
    return None


def typed_injection(text: str, option: str, started: Moment | None, half_life: float | None) -> float:
    """The seconds from time zero, which is `started`, to the injection that the user gives with an `option`."""
    if (found := _DURATION.fullmatch(text.strip().lower())) and found[2] in _SECONDS_PER:
        return float(found[1]) * _SECONDS_PER[found[2]]
    injected = Moment.of(re.sub(r"(?<![0-9:])([0-9]{1,2}:[0-9]{2})$", r"\1:00", text.strip()))
    if injected is None:
        raise InputError(
            f"{option} must be seconds on the frames' clock (-3600, or -60min, -74h), a time of day (09:30:00), "
            f"or a date and time (2024-03-05T09:30:00), found {text!r:.40}"
        )
    relative = "give it relative to the frames' time 0, as in -3600 or -74h"
    if started is None:
        raise InputError(f"{option} is a time of day, but the input states no TimeZero; {relative}")
    if injected.day is not None and started.day is None:
        raise InputError(f"{option} has a date, but the input states none for the scan; {relative}")
    if needs_date(injected, started, half_life):
        dated = "add the date, as in 2024-03-05T09:30:00, or " * (started.day is not None)
        raise InputError(f"{option} has no date, and this nuclide may have been given days before; {dated}{relative}")
    return injected.since(started)
