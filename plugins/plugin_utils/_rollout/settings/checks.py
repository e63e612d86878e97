"""One entry of rollout_health_checks."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from typing import Any
from urllib.parse import urlsplit

from ..._variables import as_boolean, as_list, as_number, invalid, require_known

_CHECK_KINDS = ("unit", "url", "command", "tasks")
_CHECK_KEYS = (*_CHECK_KINDS, "name", "retries", "delay", "timeout", "status", "contains", "validate_certs")
_CHECK_TIMEOUT = 30


def read_check(value: object, defaults: Mapping[str, int]) -> dict[str, Any]:
    what = "rollout_health_checks"
    if not isinstance(value, Mapping):
        raise invalid(f"{what}: {value!r} is not a mapping", hint="Write it as unit: NAME.")
    require_known(value, _CHECK_KEYS, what)
    given = {key: item for key, item in value.items() if item not in (None, "", [], {}) and str(item).strip()}
    kinds = [kind for kind in _CHECK_KINDS if kind in given]
    if len(kinds) != 1:
        raise invalid(f"{what}: a check needs exactly one of {', '.join(_CHECK_KINDS)}")
    (kind,) = kinds
    check = {**defaults, "timeout": _CHECK_TIMEOUT, **given}
    check.update({key: as_number(check[key], f"{what}: {key}") for key in ("retries", "delay")})
    check["timeout"] = as_number(check["timeout"], f"{what}: timeout", least=1)
    if not isinstance(check[kind], (str, list) if kind == "command" else str):
        raise invalid(f"{what}: {kind} is {check[kind]!r}, not a string", hint="Quote it.")
    words = check[kind] if isinstance(check[kind], list) else []
    if any(isinstance(word, bool) or not isinstance(word, (str, int, float)) for word in words):
        raise invalid(f"{what}: YAML has not read a word of command as text, as with true or no", "Quote each word.")
    if kind == "url" and not _is_url(check["url"].strip()):
        hint = "Write a space as %20, and other special characters likewise."
        raise invalid(f"{what}: a url is http:// or https://, a host and a path in plain ASCII", hint)
    statuses = check["status"] = as_list(check.get("status", 200), f"{what}: status")
    if not all(re.fullmatch("[1-5][0-9][0-9]", str(status)) for status in statuses):
        hint = "Give one code, or a list such as [200, 204]."
        raise invalid(f"{what}: status is {given.get('status')!r}, which no server can answer", hint=hint)
    if isinstance(check.get("contains"), bool) or not isinstance(check.get("contains", ""), (str, int)):
        raise invalid(f"{what}: YAML has read contains as {check['contains']!r}, which is not text", "Quote it.")
    if "validate_certs" in check:
        check["validate_certs"] = as_boolean(check["validate_certs"], f"{what}: validate_certs")
    if kind == "unit" and not re.fullmatch(r"[A-Za-z0-9:_.\\@/-]+", check["unit"]):
        raise invalid(f"{what}: {check['unit']!r} is not the name of one unit")
    # A command or a URL may hold a secret, so neither becomes the name that reports show.
    check["name"] = str(check.get("name") or (os.path.basename(check[kind]) if kind in ("unit", "tasks") else kind))
    return check


def _is_url(text: str) -> bool:
    try:
        parts = urlsplit(text)
        is_plain = re.fullmatch("[!-~]*", parts.path + parts.query) and text.isprintable() and " " not in text
        return parts.scheme in ("http", "https") and bool(parts.hostname and is_plain) and parts.port != 0
    except ValueError:
        return False
