"""How the HTTP client is set up. A run without a request needs only this file, and not the client."""

from __future__ import annotations

from dataclasses import dataclass, field

from ..._values import Word


class HttpBackend(Word):
    AUTO = "auto"
    BUILTIN = "builtin"
    REQUESTS = "requests"


@dataclass(frozen=True)
class HttpOptions:
    backend: HttpBackend
    timeout: float
    use_proxy: bool
    proxy: str | None = field(default=None, repr=False)
    ca_path: str | None = None
    client_cert: str | None = None
    client_key: str | None = None
