"""HTTP with the requests library. Only its adapter is used: a session would add cookies, netrc and redirects."""

from __future__ import annotations

import http.client
import ssl
import time
from collections.abc import Callable
from typing import Any

from .answer import Answer
from .transport import MAX_CONNECTIONS, Response, describe_failure

try:
    import requests
    import urllib3
except ImportError:
    HAS_REQUESTS = False
else:
    HAS_REQUESTS = True

_LEAST_READ, _LARGEST_READ = 512, 1 << 16


class RequestsTransport:
    def __init__(self, tls_context: Callable[[], ssl.SSLContext], timeout: float) -> None:
        self._tls_context = tls_context
        self._timeout = timeout
        self._adapters: dict[bool, Any] = {}
        self._failures = (OSError, ValueError, http.client.HTTPException, urllib3.exceptions.HTTPError)

    def send(self, method: str, url: str, headers: dict[str, str], proxy: str | None) -> Response:
        is_secure = url.startswith("https:")
        if is_secure not in self._adapters:
            self._adapters[is_secure] = _adapter({"ssl_context": self._tls_context()} if is_secure else {})
        try:
            request = requests.Request(method, url, headers=headers).prepare()
            # Preparing spells the URL anew, which breaks one that is signed.
            request.url = url
            raw = self._adapters[is_secure].send(request, True, self._timeout, proxies={"all": proxy}).raw
        except self._failures as error:
            raise describe_failure(error) from None

        amount = _LEAST_READ

        def read(size: int) -> bytes:
            nonlocal amount
            try:
                if hasattr(raw, "read1"):
                    return bytes(raw.read1(size))
                # Before urllib3 2.2 a read waits until it is full, so it must be small enough to end in time.
                started = time.monotonic()
                data = bytes(raw.read(min(size, amount)))
                is_quick = time.monotonic() - started < self._timeout / 10
                amount = min(2 * amount, _LARGEST_READ) if is_quick else _LEAST_READ
                return data
            except self._failures as error:
                raise describe_failure(error) from None

        def close() -> None:
            if raw.length_remaining == 0:
                raw.drain_conn()
            raw.close()
            raw.release_conn()

        return Response(raw.status, {name.lower(): value for name, value in raw.headers.items()}, read, close)

    def close(self) -> None:
        for adapter in self._adapters.values():
            adapter.close()


def _adapter(pool_options: dict[str, Any]) -> Any:
    class Adapter(requests.adapters.HTTPAdapter):
        def init_poolmanager(self, *arguments: Any, **options: Any) -> None:
            super().init_poolmanager(*arguments, **options | pool_options)
            _read_with_answer(self.poolmanager)

        def proxy_manager_for(self, proxy: str, **options: Any) -> Any:
            return _read_with_answer(super().proxy_manager_for(proxy, **options, **pool_options))

        def cert_verify(self, *arguments: Any, **options: Any) -> None:
            """The context decides whom to trust. This step would add the CAs that come with requests."""

    return Adapter(pool_maxsize=MAX_CONNECTIONS)


def _read_with_answer(manager: Any) -> Any:
    def adapted(pool: Any) -> Any:
        if pool.ConnectionCls.response_class is Answer:
            return pool
        connection = type(pool.ConnectionCls.__name__, (pool.ConnectionCls,), {"response_class": Answer})
        return type(pool.__name__, (pool,), {"ConnectionCls": connection})

    manager.pool_classes_by_scheme = {scheme: adapted(pool) for scheme, pool in manager.pool_classes_by_scheme.items()}
    return manager
