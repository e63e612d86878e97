"""HTTP with the standard library. Unlike ansible.module_utils.urls, it keeps connections open."""

from __future__ import annotations

import contextlib
import http.client
import ssl
from collections.abc import Callable

from ..._formats.urls import authorization_in, origin_of, request_target
from .answer import Answer
from .transport import DownloadError, Response, describe_failure

_FAILURES = (OSError, http.client.HTTPException, ValueError)


class BuiltinTransport:
    def __init__(self, tls_context: Callable[[], ssl.SSLContext], timeout: float) -> None:
        self._tls_context = tls_context
        self._timeout = timeout
        self._idle: dict[tuple[str, str, int], list[http.client.HTTPConnection]] = {}

    def send(self, method: str, url: str, headers: dict[str, str], proxy: str | None) -> Response:
        origin = origin_of(url)
        target = request_target(url)
        if proxy and origin[0] == "http":
            target, headers = url, {**headers, **_proxy_headers(proxy)}
        idle = self._idle.setdefault(origin, [])
        while True:
            try:
                connection, is_reused = idle.pop(), True
            except IndexError:
                connection, is_reused = self._connection(origin, proxy), False
                connection.response_class = Answer
            try:
                connection.request(method, target, headers=headers)
                return _wrap(connection.getresponse(), connection, idle)
            except _FAILURES as error:
                connection.close()
                # A server may close an idle connection at any time, or have left more on it than its last answer.
                if not (is_reused and isinstance(error, (ConnectionError, ssl.SSLError, http.client.BadStatusLine))):
                    raise describe_failure(error) from None

    def close(self) -> None:
        for idle in self._idle.values():
            while idle:
                idle.pop().close()

    def _connection(self, origin: tuple[str, str, int], proxy: str | None) -> http.client.HTTPConnection:
        if proxy and not proxy.startswith("http:"):
            raise DownloadError("only http:// proxies work without the requests library", is_transient=False)
        _scheme, host, port = origin_of(proxy) if proxy else origin
        if origin[0] == "http":
            return http.client.HTTPConnection(host, port, timeout=self._timeout)
        connection = http.client.HTTPSConnection(host, port, timeout=self._timeout, context=self._tls_context())
        if proxy:
            connection.set_tunnel(origin[1], origin[2], _proxy_headers(proxy))
        return connection


def _proxy_headers(proxy: str) -> dict[str, str]:
    authorization = authorization_in(proxy)
    return {"Proxy-Authorization": authorization} if authorization else {}


def _wrap(
    response: http.client.HTTPResponse, connection: http.client.HTTPConnection, idle: list[http.client.HTTPConnection]
) -> Response:
    has_ended = False

    def read(size: int) -> bytes:
        nonlocal has_ended
        try:
            data = response.read1(size)
        except _FAILURES as error:
            raise describe_failure(error) from None
        has_ended = not data and not response.length
        return data

    def close() -> None:
        with contextlib.suppress(OSError):
            response.close()
        if (has_ended or response.length == 0) and not response.will_close:
            idle.append(connection)
        else:
            connection.close()

    return Response(response.status, {name.lower(): value for name, value in response.getheaders()}, read, close)
