"""The options of every module that downloads. The doc fragment _download describes them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from .._values import typed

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
    "ca_path": {"type": "path"},
    "client_cert": {"type": "path"},
    "client_key": {"type": "path", "no_log": False},
    "proxy": {"type": "str"},
    "use_proxy": {"type": "bool", "default": True},
    "delta": {"type": "bool", "default": True},
    "download_retries": {"type": "int", "default": 6},
    "download_timeout": {"type": "float", "default": 30},
    "max_bandwidth": {"type": "str"},
    "max_threads": {"type": "int"},
    "http_backend": {"type": "str", "default": "auto", "choices": ["auto", "builtin", "requests"]},
}


@dataclass(frozen=True)
class Credentials:
    url_username: str | None = None
    url_password: str | None = field(default=None, repr=False)
    bearer_token: str | None = field(default=None, repr=False)


@dataclass(frozen=True)
class Mirror:
    url: str = field(repr=False)
    credentials: Credentials
    replaces: str | None = None


@dataclass(frozen=True)
class DownloadOptions:
    credentials: Credentials
    mirrors: tuple[Mirror, ...]
    mirror_fallback: bool
    use_proxy: bool
    delta: bool
    download_retries: int
    download_timeout: float
    http_backend: str
    keyring: str | None = None
    ca_path: str | None = None
    client_cert: str | None = None
    client_key: str | None = None
    proxy: str | None = field(default=None, repr=False)
    max_bandwidth: str | None = None
    max_threads: int | None = None

    @classmethod
    def from_params(cls, params: Mapping[str, Any]) -> DownloadOptions:
        given = {
            name: spec.get("default") if params.get(name) is None else params[name]
            for name, spec in DOWNLOAD_OPTIONS.items()
        }
        mirrors = tuple(typed(Mirror, mirror, credentials=typed(Credentials, mirror)) for mirror in given["mirrors"])
        return typed(cls, given, credentials=typed(Credentials, given), mirrors=mirrors)
