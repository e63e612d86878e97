"""The seam below the HTTP client: one request, no redirects, no retries."""

from __future__ import annotations

import ssl
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from ..._errors import ErrorCode, FleetError

# Object stores answer 403 for a file that is not there.
ABSENT = (403, 404, 410)
THROTTLED = (429, 503)
MAX_CONNECTIONS = 16


class DownloadError(FleetError):
    """`is_transient` says whether asking the same place again may help. With `is_redirected`, another server failed."""

    def __init__(
        self, message: str, *, is_transient: bool, status: int = 0, retry_after: float = 0, hint: str = ""
    ) -> None:
        super().__init__(ErrorCode.DOWNLOAD_FAILED, message, hint=hint)
        self.is_transient = is_transient
        self.status = status
        self.retry_after = retry_after
        self.is_redirected = False


@dataclass(frozen=True)
class Response:
    """Header names are in lower case. `read` gives what has arrived, up to a size, and b"" at the end."""

    status: int
    headers: dict[str, str]
    read: Callable[[int], bytes]
    close: Callable[[], None]


class Transport(Protocol):
    """Keeps connections open and is safe to share between threads. It and its responses raise DownloadError."""

    def send(self, method: str, url: str, headers: dict[str, str], proxy: str | None) -> Response: ...

    def close(self) -> None: ...


def describe_failure(error: BaseException) -> DownloadError:
    """Names the innermost cause. The wrappers around it repeat the URL, secrets and all."""
    for _depth in range(10):
        inner = (getattr(error, "reason", None), *error.args, error.__cause__, error.__context__)
        cause = next((item for item in inner if isinstance(item, BaseException)), None)
        if cause is None or isinstance(error, ssl.SSLError):
            break
        error = cause
    if isinstance(error, ssl.SSLCertVerificationError):
        return DownloadError(
            f"the server's certificate is refused: {error.verify_message}",
            is_transient=False,
            hint="For a private CA, set ca_path.",
        )
    if not isinstance(error, OSError):
        return DownloadError(f"the connection broke ({type(error).__name__})", is_transient=True)
    text = error.strerror or str(error)
    is_refusal = "ALERT" in text or "WRONG_VERSION_NUMBER" in text or "Tunnel connection failed: 4" in text
    return DownloadError(text, is_transient=not is_refusal)
