"""Times of day as people type them after a date, and the time zone that their offsets from UTC suggest."""

import datetime
import re

import numpy as np
import pandas as pd

_CLOCK = re.compile(r"(?:(?<=\d)t|[\s,]+(?:at )?)(\d\d?(?::\d\d.*|\s?[ap]\.?m\.?))$")
_ZONE_NAME = re.compile(r"\b(?!utc|gmt)[a-z]{3,}")
"""Such as CST, which has several meanings."""
_ZONES_WITH_SUMMER_TIME = (
    *("Europe/London", "Europe/Berlin", "Europe/Athens", "Asia/Jerusalem", "Africa/Cairo"),
    *("America/Halifax", "America/New_York", "America/Chicago", "America/Denver", "America/Los_Angeles"),
    *("America/Anchorage", "America/Mexico_City", "America/Santiago", "America/Sao_Paulo"),
    *("Australia/Adelaide", "Australia/Sydney", "Pacific/Auckland"),
)
"""One for each of the common rules."""


def mixed_zones(name: str) -> ValueError:
    return ValueError(f"{name} mixes dates with and without a time zone. Give all of them one, or none.")


def day_and_clock(label: str) -> tuple[str, str]:
    """The two parts of a label in lower case. The second may be empty."""
    if clock := _CLOCK.search(label):
        return label[: clock.start()], clock[1]
    return label, ""


def time_of_day(clock: str) -> pd.Timestamp | None:
    """That time on 1 January 1970, with its offset if it has one; or None if it cannot be read."""
    day = "1970-01-01"
    if clock.startswith("24:00"):
        day = "1970-01-02"
        clock = "00" + clock[2:]
    try:
        return None if _ZONE_NAME.search(clock) else pd.Timestamp(f"{day} {clock.upper()}")
    except ValueError:
        return None


def with_clocks(days: pd.DatetimeIndex, times: list[pd.Timestamp], codes: np.ndarray, name: str) -> pd.DatetimeIndex:
    """Each day at the time of day `times[code]`."""
    since_midnight = pd.TimedeltaIndex([time.tz_localize(None) - pd.Timestamp("1970") for time in times]).as_unit("us")
    local = days + since_midnight[codes]
    offsets = [time.utcoffset() for time in times]
    if None in offsets:
        if len(set(offsets)) > 1:
            raise mixed_zones(name)
        return local
    if len(set(offsets)) == 1:
        return local.tz_localize(datetime.timezone(offsets[0]))
    absolute = (local - pd.TimedeltaIndex(offsets).as_unit("us")[codes]).tz_localize("UTC")
    return absolute.tz_convert(_zone_of(absolute, local))


def _zone_of(absolute: pd.DatetimeIndex, local: pd.DatetimeIndex) -> str:
    """A zone with just these offsets, if the dates keep to the local clock, as midnights do. Otherwise UTC."""
    if len(set(local.time)) >= len(set(absolute.time)):
        return "UTC"
    fitting = (zone for zone in _ZONES_WITH_SUMMER_TIME if absolute.tz_convert(zone).tz_localize(None).equals(local))
    return next(fitting, "UTC")
