"""An HTTP client that follows redirects and keeps credentials with the server they are meant for."""

from __future__ import annotations

import contextlib
import email.utils
import functools
import os
import ssl
import threading
import time
from dataclasses import replace
from urllib.parse import urlsplit

from ..._errors import ErrorCode, FleetError
from ..._formats.urls import authorization_in, origin_of, request_target, without_credentials
from .options import HttpBackend, HttpOptions
from .proxies import find_proxy
from .redirects import KeptAddresses, follow
from .transport import ABSENT, THROTTLED, DownloadError, Response, Transport
from .transport_builtin import BuiltinTransport

MAX_REDIRECTS = 50
_TIMEOUTS_FOR_REDIRECTS = 4
_PERMANENT_REDIRECTS = (301, 308)
# CDNs have numbers of their own, such as 522, for trouble with the origin.
_TRANSIENT = {408, 425, 429, *range(500, 600)} - {501, 505}
_NOT_ACCEPTABLE = 406
_HEADERS = {"User-Agent": "imagefleet.linux", "Accept": "*/*", "Accept-Encoding": "identity"}
_HINTS = {
    401: "Check url_username and url_password, or bearer_token.",
    407: "Put the proxy's user name and password into its URL.",
}


class HttpClient:
    def __init__(self, options: HttpOptions) -> None:
        self._options = options
        self._transports: dict[bool, Transport] = {}
        self._lock = threading.Lock()
        self._proxy_for = functools.cache(functools.partial(find_proxy, options))
        self.kept_addresses = KeptAddresses()

    def request(self, method: str, url: str, headers: dict[str, str], authorization: str | None) -> Response:
        """Returns a response with the status 200, 206 or 416, and raises DownloadError for any other.

        A request for a range goes straight to where the last redirect led.
        """
        if "Range" in headers and (kept := self.kept_addresses.get(url)):
            try:
                response = self._follow(method, url, kept, headers, authorization)
            except DownloadError as error:
                if error.status in THROTTLED:
                    raise
                self.kept_addresses.note_refusal(url, kept)
            else:
                self.kept_addresses.note_success(url)
                return response
        return self._follow(method, url, url, headers, authorization)

    def _follow(
        self, method: str, first_url: str, url: str, headers: dict[str, str], authorization: str | None
    ) -> Response:
        home = origin_of(first_url)
        headers = {**_HEADERS, **headers}
        may_lead_elsewhere = False
        deadline = time.monotonic() + _TIMEOUTS_FOR_REDIRECTS * self._options.timeout
        for _hop in range(MAX_REDIRECTS + 1):
            if time.monotonic() > deadline:
                raise DownloadError("timed out in its redirects", is_transient=True)
            origin = origin_of(url)
            is_home = origin == home or (home, origin) == (("http", home[1], 80), ("https", home[1], 443))
            credentials = (is_home and authorization) or authorization_in(url)
            sent = {**headers, "Authorization": credentials} if credentials else headers
            plain_url = f"{origin[0]}://{urlsplit(without_credentials(url)).netloc}{request_target(url)}"
            response = self._transport(is_home).send(method, plain_url, sent, self._proxy_for(origin))
            if response.status // 100 == 2 or response.status == 416:
                if url != first_url:
                    self.kept_addresses.keep(first_url, url)
                return response if response.status in (206, 416) else replace(response, status=200)
            _discard(response)
            if response.status == _NOT_ACCEPTABLE and headers["Accept-Encoding"] == "identity":
                headers["Accept-Encoding"] = "gzip, deflate, zstd, br"
            elif response.status // 100 == 3 and "location" in response.headers:
                url = follow(plain_url, response.headers["location"])
                may_lead_elsewhere |= response.status not in _PERMANENT_REDIRECTS
            else:
                error = _refusal(response, may_lead_elsewhere)
                error.is_redirected = not is_home
                raise error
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


def _discard(response: Response) -> None:
    """Reading a short error page to its end keeps the connection usable."""
    with contextlib.closing(response), contextlib.suppress(DownloadError):
        for _read in range(4):
            if not response.read(1 << 14):
                break


def _refusal(response: Response, may_lead_elsewhere: bool) -> DownloadError:
    """After a temporary redirect to a mirror that lacks the file, the next one may be to a mirror that has it."""
    return DownloadError(
        f"HTTP status {response.status}",
        is_transient=response.status in _TRANSIENT or (may_lead_elsewhere and response.status in ABSENT),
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
