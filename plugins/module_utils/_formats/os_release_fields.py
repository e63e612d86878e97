"""The fields that os-release(5) documents, and what each means when it is unset or unusable."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from datetime import date, datetime, timezone
from typing import Any

_TEXT_FIELDS = (
    "ANSI_COLOR",
    "ARCHITECTURE",
    "BUG_REPORT_URL",
    "BUILD_ID",
    "CONFEXT_LEVEL",
    "CPE_NAME",
    "DEFAULT_HOSTNAME",
    "DOCUMENTATION_URL",
    "EXPERIMENT",
    "EXPERIMENT_URL",
    "HOME_URL",
    "IMAGE_ID",
    "IMAGE_VERSION",
    "LOGO",
    "PRIVACY_POLICY_URL",
    "RELEASE_TYPE",
    "SUPPORT_END",
    "SUPPORT_URL",
    "SYSEXT_LEVEL",
    "VARIANT",
    "VARIANT_ID",
    "VENDOR_NAME",
    "VENDOR_URL",
    "VERSION",
    "VERSION_CODENAME",
    "VERSION_ID",
)
_TEXT_DEFAULTS = {"ID": "linux", "NAME": "Linux", "PRETTY_NAME": "Linux"}
_LIST_DEFAULTS = {
    "CONFEXT_SCOPE": "system portable",
    "ID_LIKE": "",
    "PORTABLE_PREFIXES": "",
    "SYSEXT_SCOPE": "system portable",
}
_RELEASE_TYPES = ("stable", "lts", "development", "experiment")

DOCUMENTED_FIELDS = frozenset({*_TEXT_FIELDS, *_TEXT_DEFAULTS, *_LIST_DEFAULTS})


def interpret_fields(fields: Mapping[str, str], origin: str, warn: Callable[[str], None]) -> dict[str, Any]:
    """Every documented field in lower case, with `support_ended` and the `fields` themselves."""
    values: dict[str, Any] = {key.lower(): fields.get(key) for key in _TEXT_FIELDS}
    values.update({key.lower(): fields.get(key) or default for key, default in _TEXT_DEFAULTS.items()})
    values.update({key.lower(): fields.get(key, default).split() for key, default in _LIST_DEFAULTS.items()})

    if values["release_type"] not in _RELEASE_TYPES:
        values["release_type"] = "stable"
    if values["release_type"] != "experiment":
        values["experiment"] = None

    end = _parse_date(fields.get("SUPPORT_END", ""))
    if values["support_end"] and not end:
        warn(f"{origin}: SUPPORT_END={values['support_end']} is not a date of the form YYYY-MM-DD, ignored")
    values["support_end"] = end.isoformat() if end else None
    # The date is the first day without support.
    values["support_ended"] = end is not None and end <= datetime.now(timezone.utc).date()
    return {**dict(sorted(values.items())), "fields": dict(fields)}


def _parse_date(text: str) -> date | None:
    try:
        return datetime.strptime(text, "%Y-%m-%d").date()
    except ValueError:
        return None
