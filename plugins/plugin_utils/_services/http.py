"""One request to a service. No error names the URL."""

from __future__ import annotations

import http.client
import json
import threading
from concurrent.futures import Future, wait
from urllib.error import HTTPError

from ansible.module_utils.urls import open_url

from ...module_utils._formats.urls import authorization_in, without_credentials
from ...module_utils._system.http.transport import DownloadError, describe_failure
from .settings import Endpoint

_LARGEST_ANSWER = 64 << 20


def request(endpoint: Endpoint, url: str, payload: object = None) -> bytes:
    """A POST if there is a `payload`. A redirect is refused: it would lose the payload, or pass the token on."""
    # A socket's timeout starts anew with each byte, so a server that trickles could hold the run for ever.
    answer: Future[bytes] = Future()

    def ask() -> None:
        try:
            answer.set_result(_exchange(endpoint, url, payload))
        except Exception as error:
            answer.set_exception(error)

    threading.Thread(target=ask, daemon=True).start()
    if not wait([answer], 2 * endpoint.timeout).done:
        raise DownloadError(f"no whole answer within {2 * endpoint.timeout} seconds", is_transient=True)
    return answer.result()


def _exchange(endpoint: Endpoint, url: str, payload: object) -> bytes:
    headers = {} if payload is None else {"Content-Type": "application/json"}
    if authorization := f"Bearer {endpoint.token}" if endpoint.token else authorization_in(url):
        headers["Authorization"] = authorization
    try:
        with open_url(
            without_credentials(url),
            data=None if payload is None else json.dumps(payload).encode(),
            headers=headers,
            http_agent="imagefleet.linux",
            timeout=endpoint.timeout,
            ca_path=endpoint.ca_path,
            follow_redirects="none",
            use_netrc=False,
        ) as response:
            return bytes(response.read(_LARGEST_ANSWER))
    except HTTPError as error:
        hint = "Give the address that it redirects to." if error.code // 100 == 3 else ""
        is_transient = error.code == 429 or error.code >= 500
        raise DownloadError(f"HTTP status {error.code}", is_transient=is_transient, hint=hint) from None
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise describe_failure(error) from None
