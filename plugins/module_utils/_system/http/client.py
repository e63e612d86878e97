"""An HTTP client that follows redirects and keeps credentials with the server they are meant for."""

from __future__ import annotations

import contextlib
import email.utils
import functools
import os
import ssl
import threading
import time
from urllib.parse import urljoin, urlsplit

from ..._errors import ErrorCode, FleetError
from ..._formats.urls import origin_of, request_target, without_credentials
from ..runtime import load_host_ca_store
from .options import HttpBackend, HttpOptions
from .transport import DownloadError, Response, Transport
from .transport_builtin import BuiltinTransport

MAX_REDIRECTS = 10
_REDIRECTS = (301, 302, 303, 307, 308)
_TRANSIENT = (408, 425, 429, 500, 502, 503, 504)
_HINTS = {
    401: "Check url_username and url_password, or bearer_token.",
    407: "Put the proxy's user name and password into its URL.",
}


class HttpClient:
    def __init__(self, options: HttpOptions) -> None:
        self._options = options
        self._transports: dict[bool, Transport] = {}
        self._lock = threading.Lock()
        self._proxy_for = functools.cache(self._find_proxy)

    def request(self, method: str, url: str, headers: dict[str, str], authorization: str | None) -> Response:
        """Returns a response with the status 200, 206 or 416, and raises DownloadError for any other."""
        home = origin = origin_of(url)
        for _hop in range(MAX_REDIRECTS + 1):
            sent = {"User-Agent": "imagefleet.linux", "Accept-Encoding": "identity", **headers}
            is_home = origin == home or (home, origin) == (("http", home[1], 80), ("https", home[1], 443))
            if authorization and is_home:
                sent["Authorization"] = authorization
            url = f"{origin[0]}://{urlsplit(without_credentials(url)).netloc}{request_target(url)}"
            response = self._transport(is_home).send(method, url, sent, self._proxy_for(origin))
            if response.status in (200, 206, 416):
                return response
            _discard(response)
            if response.status not in _REDIRECTS or "location" not in response.headers:
                raise _refusal(response)
            url, origin = _follow(url, response.headers["location"])
        raise DownloadError(f"more than the limit of {MAX_REDIRECTS} redirects", is_transient=False)

    def close(self) -> None:
        for transport in self._transports.values():
            transport.close()

    def _transport(self, is_home: bool) -> Transport:
        """The client certificate says who the host is, so a server reached by a redirect does not get it."""
        identifies = is_home and bool(self._options.client_cert)
        with self._lock:
            if identifies not in self._transports:
                context = functools.cache(functools.partial(self._tls_context, identifies))
                if self._uses_requests():
                    from .transport_requests import RequestsTransport

                    self._transports[identifies] = RequestsTransport(context, self._options.timeout)
                else:
                    self._transports[identifies] = BuiltinTransport(context, self._options.timeout)
            return self._transports[identifies]

    def _uses_requests(self) -> bool:
        if self._options.backend is HttpBackend.BUILTIN:
            return False
        from .transport_requests import HAS_REQUESTS

        if self._options.backend is HttpBackend.REQUESTS and not HAS_REQUESTS:
            raise FleetError(
                ErrorCode.MISSING_LIBRARY, "http_backend is requests, which the host's Python does not have"
            )
        return HAS_REQUESTS

    def _tls_context(self, identifies: bool) -> ssl.SSLContext:
        ca_path, option = self._options.ca_path, "ca_path"
        try:
            is_folder = ca_path is not None and os.path.isdir(ca_path)
            context = ssl.create_default_context(**{"capath" if is_folder else "cafile": ca_path})  # type: ignore[arg-type]
            if ca_path is None:
                load_host_ca_store(context)
            # Python 3.13 alone would refuse a CA that lacks some optional extensions, as private ones often do.
            context.verify_flags &= ~ssl.VERIFY_X509_STRICT
            if identifies and self._options.client_cert:
                option = "client_cert or client_key"
                # Without a password, OpenSSL would ask the terminal for one.
                context.load_cert_chain(self._options.client_cert, self._options.client_key, password="")
        except OSError as error:
            raise FleetError(
                ErrorCode.INVALID_OPTION,
                f"{option} cannot be loaded: {error.strerror}",
                hint="Give unencrypted PEM files.",
            ) from error
        return context

    def _find_proxy(self, origin: tuple[str, str, int]) -> str | None:
        if not self._options.use_proxy:
            return None
        proxy = self._options.proxy
        if not proxy and any(name.lower().endswith("_proxy") for name in os.environ):
            from urllib.request import getproxies, proxy_bypass

            if not proxy_bypass(f"{origin[1]}:{origin[2]}"):
                proxy = getproxies().get(origin[0]) or getproxies().get("all")
        return f"http://{proxy}" if proxy and "://" not in proxy else proxy


def _follow(url: str, location: str) -> tuple[str, tuple[str, str, int]]:
    try:
        # Headers are decoded as Latin-1; this gives back the bytes that the server sent.
        target = urljoin(url, location.encode("latin-1").decode(errors="surrogateescape"))
        origin = origin_of(target)
    except (ValueError, FleetError):
        raise DownloadError("redirected to an invalid URL", is_transient=False) from None
    if origin[0] not in ("https", origin_of(url)[0]):
        raise DownloadError(f"a redirect from {origin_of(url)[0]} to {origin[0]} is refused", is_transient=False)
    return target, origin


def _discard(response: Response) -> None:
    """Reading a short error page to its end keeps the connection usable."""
    with contextlib.closing(response), contextlib.suppress(DownloadError):
        for _read in range(4):
            if not response.read(1 << 14):
                break


def _refusal(response: Response) -> DownloadError:
    return DownloadError(
        f"HTTP status {response.status}",
        is_transient=response.status in _TRANSIENT,
        status=response.status,
        retry_after=_seconds_until(response.headers.get("retry-after", "0")),
        hint=_HINTS.get(response.status, ""),
    )


def _seconds_until(retry_after: str) -> float:
    try:
        date = email.utils.parsedate_tz(retry_after)
        return float(email.utils.mktime_tz(date) - time.time() if date else int(retry_after))
    except (ValueError, OverflowError, IndexError):
        return 0
