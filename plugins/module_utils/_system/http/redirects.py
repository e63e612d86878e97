"""Where redirects lead, and a memory of that, so that each range of a file does not take the detour again."""

from __future__ import annotations

import collections
import threading
from urllib.parse import urljoin

from ..._errors import FleetError
from ..._formats.urls import origin_of
from .transport import DownloadError

# Once may be bad luck, or an address that was signed for another method.
_REFUSALS_ALLOWED = 2


class KeptAddresses:
    """An address is kept until it fails. Where each one is good for a single request, none is kept any more."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._targets: dict[str, str] = {}
        self._refusals: collections.Counter[str] = collections.Counter()

    def get(self, url: str) -> str | None:
        return self._targets.get(url)

    def keep(self, url: str, target: str) -> None:
        with self._lock:
            if self._refusals[url] < _REFUSALS_ALLOWED:
                self._targets[url] = target

    def note_success(self, url: str) -> None:
        with self._lock:
            self._refusals[url] = 0

    def note_refusal(self, url: str, target: str) -> None:
        """Requests that were on their way together count as one."""
        with self._lock:
            if self._targets.get(url) == target:
                del self._targets[url]
                self._refusals[url] += 1

    def forget(self, url: str) -> None:
        with self._lock:
            self._targets.pop(url, None)


def follow(url: str, location: str) -> str:
    try:
        # Headers are decoded as Latin-1; this gives back the bytes that the server sent.
        target = urljoin(url, location.encode("latin-1").decode(errors="surrogateescape"))
        scheme = origin_of(target)[0]
    except (ValueError, FleetError):
        raise DownloadError("redirected to an invalid URL", is_transient=False) from None
    if scheme not in ("https", origin_of(url)[0]):
        raise DownloadError(f"a redirect from {origin_of(url)[0]} to {scheme} is refused", is_transient=False)
    return target
