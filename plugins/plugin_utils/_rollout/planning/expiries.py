"""Manifests and keys that end soon. Hosts will then refuse the repository, so the operator must hear of it."""

from __future__ import annotations

from collections.abc import Iterable
from datetime import datetime, timezone

from ....module_utils._trial.findings import Expiry, ExpiryKind

_WEEK = 7 * 86400


def ending_soon(expiries: Iterable[Expiry], wall: float) -> tuple[Expiry, ...]:
    return tuple(dict.fromkeys(one for one in expiries if one.time <= wall + _WEEK))


def describe_expiry(expiry: Expiry) -> str:
    when = f"{datetime.fromtimestamp(expiry.time, timezone.utc):%Y-%m-%d %H:%M} UTC"
    if expiry.kind is ExpiryKind.KEY:
        return f"the key {expiry.key_id} that signs {expiry.url} expires on {when}; extend it, and send it to the hosts"
    return f"the manifest of {expiry.url} expires on {when}; publish it again before then"
