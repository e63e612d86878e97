"""The options of every module that downloads. The doc fragment _download describes them."""

from __future__ import annotations

from typing import Any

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
