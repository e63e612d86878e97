from datetime import datetime, timedelta, timezone

import pytest
import yaml

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.settings.windows import parse_window


def open_spans(text, day):
    """When a window in Berlin is open during the three days from `day`, in UTC."""
    window = parse_window(yaml.safe_load(text), "Europe/Berlin")
    start = datetime.fromisoformat(day).replace(tzinfo=timezone.utc)
    moments = [start + timedelta(minutes=minute) for minute in range(3 * 24 * 60)]
    edges = [now for now in moments if window.is_open(now) != window.is_open(now - timedelta(minutes=1))]
    return [f"{edge:%a %H:%M}" for edge in edges]


@pytest.mark.parametrize(
    ("window", "day", "edges"),
    [
        ('{days: sat, start: "22:00", end: "04:00"}', "2026-01-09", ["Sat 21:00", "Sun 03:00"]),
        ("{days: [Saturday], start: 22:00, end: 04:00}", "2026-01-09", ["Sat 21:00", "Sun 03:00"]),
        # The clocks go forward, and then back: the same window lasts five hours, and then seven.
        ('{days: sat, start: "22:00", end: "04:00"}', "2026-03-27", ["Sat 21:00", "Sun 02:00"]),
        ('{days: sat, start: "22:00", end: "04:00"}', "2026-10-23", ["Sat 20:00", "Sun 03:00"]),
        # Its start does not exist that night.
        ('{days: sun, start: "02:30", end: "04:00"}', "2026-03-27", ["Sun 01:00", "Sun 02:00"]),
        ('{days: sat-mon, start: "00:00", end: "24:00", timezone: UTC}', "2026-01-11", ["Tue 00:00"]),
        (
            '{days: "fri, sun", start: "9:00", end: "9:30", timezone: Asia/Kolkata}',
            "2026-01-10",
            ["Sun 03:30", "Sun 04:00"],
        ),
    ],
)
def test_a_window_follows_the_wall_clock(window, day, edges):
    assert open_spans(window, day) == edges


@pytest.mark.parametrize(
    ("window", "message"),
    [
        ('{start: "22:00"}', "Give start and end"),
        ('{start: "22:00", end: "04:00", day: sat}', "optionally days"),
        ('{start: 22, end: "04:00"}', "not a time of day"),
        ('{start: "25:00", end: "04:00"}', "not a time of day"),
        ('{start: "04:00", end: "04:00"}', "is empty"),
        ('{start: "01:00", end: "04:00", days: [sa]}', "not a day"),
        ('{start: "01:00", end: "04:00", days: []}', "not a day"),
        ('{start: "01:00", end: "04:00", timezone: Europe/Berln}', "Did you mean Europe/Berlin"),
        ('{start: "01:00", end: "04:00", timezone: ../etc/passwd}', "not a known time zone"),
    ],
)
def test_a_wrong_window_is_explained(window, message):
    with pytest.raises(FleetError, match=message):
        parse_window(yaml.safe_load(window), "UTC")
