"""The options of every module that downloads. The doc fragment _download describes them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote

from .._errors import ErrorCode, FleetError
from .._formats.urls import basic_authorization
from .._system.http.credential import Credential
from .._system.http.options import HttpBackend, HttpOptions
from .._system.machine import usable_cores
from .._values import typed
from .mirrors import Mirror, Places, address_of

_RATE = re.compile(r"([0-9]{1,15}(?:\.[0-9]{1,15})?) *([kKMG]?)(i?B|bit)?(?:/s)?")
_CREDENTIALS: dict[str, Any] = {
    "url_username": {"type": "str"},
    "url_password": {"type": "str", "no_log": True},
    "bearer_token": {"type": "str", "no_log": True},
}

DOWNLOAD_OPTIONS: dict[str, Any] = {
    "keyring": {"type": "path", "no_log": False},
    "mirrors": {
        "type": "list",
        "elements": "dict",
        "default": [],
        "options": {"url": {"type": "str", "required": True}, "replaces": {"type": "str"}, **_CREDENTIALS},
    },
    "mirror_fallback": {"type": "bool", "default": True},
    **_CREDENTIALS,
    "credentials_for": {"type": "list", "elements": "str", "no_log": False},
    "ca_path": {"type": "path"},
    "client_cert": {"type": "path"},
    "client_key": {"type": "path", "no_log": False},
    "proxy": {"type": "str", "no_log": True},
    "use_proxy": {"type": "bool", "default": True},
    "delta": {"type": "bool", "default": True},
    "download_retries": {"type": "int", "default": 6},
    "download_timeout": {"type": "float", "default": 30},
    "max_bandwidth": {"type": "str"},
    "max_threads": {"type": "int"},
    "http_backend": {"type": "str", "default": "auto", "choices": HttpBackend.choices()},
}


@dataclass(frozen=True)
class DownloadOptions:
    places: Places
    credential: Credential
    http: HttpOptions
    keyring: str | None
    delta: bool
    retries: int
    bytes_per_second: float | None
    threads: int

    @classmethod
    def from_params(cls, params: Mapping[str, Any]) -> DownloadOptions:
        """Raises FleetError for a value that cannot be meant."""
        given: dict[str, Any] = {
            name: spec.get("default") if params.get(name) is None else params[name]
            for name, spec in DOWNLOAD_OPTIONS.items()
        }
        for name, lowest in (("download_retries", 0), ("download_timeout", 0.1), ("max_threads", 1)):
            if given[name] is not None and not lowest <= given[name] <= 100_000:
                raise FleetError(
                    ErrorCode.INVALID_OPTION, f"{name} is {given[name]}, and must be from {lowest} to 100000"
                )
        if given["client_key"] and not given["client_cert"]:
            raise FleetError(ErrorCode.INVALID_OPTION, "client_key needs client_cert")
        cores = usable_cores()
        return cls(
            places=Places(tuple(map(_mirror, given["mirrors"])), given["mirror_fallback"]),
            credential=Credential.named(_authorization(given), given["credentials_for"] or ()),
            http=typed(
                HttpOptions, given, backend=HttpBackend(given["http_backend"]), timeout=given["download_timeout"]
            ),
            keyring=given["keyring"],
            delta=given["delta"],
            retries=given["download_retries"],
            bytes_per_second=parse_rate(given["max_bandwidth"], "max_bandwidth"),
            threads=min(given["max_threads"] or cores, cores),
        )


def _mirror(given: Mapping[str, Any]) -> Mirror:
    url = "file://" + quote(given["url"]) if given["url"].startswith("/") else given["url"]
    return Mirror(address_of(url, _authorization(given), is_mirror=True), given.get("replaces"))


def _authorization(given: Mapping[str, Any]) -> str | None:
    username, password, token = given.get("url_username"), given.get("url_password"), given.get("bearer_token")
    if token and (username or password):
        raise FleetError(ErrorCode.INVALID_OPTION, "bearer_token cannot be combined with url_username or url_password")
    if password and not username:
        raise FleetError(ErrorCode.INVALID_OPTION, "url_password needs url_username")
    if not token:
        return basic_authorization(username, password or "") if username else None
    # A token read from a file usually ends in a newline.
    if not re.fullmatch(r"[!-~]+", token.strip()):
        raise FleetError(ErrorCode.INVALID_OPTION, "bearer_token has a space or a character that a header cannot carry")
    return f"Bearer {token.strip()}"


def parse_rate(text: object, name: str) -> float | None:
    if text is None:
        return None
    match = _RATE.fullmatch(str(text).strip())
    if not match:
        raise FleetError(
            ErrorCode.INVALID_OPTION, f"{name} {text!r} is not a rate", hint="Write it like 500K, 10M or 80Mbit."
        )
    power = ("", "K", "M", "G").index(match[2].upper())
    return float(float(match[1]) * (1000**power / 8 if match[3] == "bit" else 1024**power)) or None
