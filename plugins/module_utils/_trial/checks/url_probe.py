"""One try of a URL check. It imports nothing of the collection, so that a look at a neighbour can send it alone."""

from __future__ import annotations

import base64
import http.client
import ssl
import threading
import urllib.error
import urllib.parse
import urllib.request
from collections.abc import Sequence

_LONGEST_BODY = 1 << 20


def url_problem(url: str, statuses: Sequence[str], contains: str | None, validate_certs: bool, timeout: int) -> str:
    """The `timeout` is for the whole answer, since a server may send a byte now and then for ever."""
    parts = urllib.parse.urlsplit(url.strip())
    login, dummy, address = parts.netloc.rpartition("@")
    # What stands before the host or after the path may be a secret.
    shown = f"{parts.scheme}://{address}{parts.path}"
    found = [f"{shown}: its answer took more than {timeout} seconds"]

    def ask() -> None:
        try:
            status, body = _get(parts._replace(netloc=address).geturl(), login, validate_certs, timeout)
        except (OSError, ValueError, http.client.HTTPException) as error:
            found.append(f"{shown}: {getattr(error, 'reason', error)}")
            return
        if str(status) not in statuses:
            found.append(f"{shown} answered {status}")
        else:
            lacks = contains is not None and contains.encode() not in body
            found.append(f"the answer of {shown} lacks {contains!r}" if lacks else "")

    thread = threading.Thread(target=ask, daemon=True)
    thread.start()
    thread.join(timeout)
    return found[-1]


def _get(url: str, login: str, validate_certs: bool, timeout: int) -> tuple[int, bytes]:
    context = ssl.create_default_context()
    if not validate_certs:
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=context))
    request = urllib.request.Request(url)
    if login:
        credentials = urllib.parse.unquote_to_bytes(login if ":" in login else f"{login}:")
        request.add_unredirected_header("Authorization", f"Basic {base64.b64encode(credentials).decode()}")
    try:
        response = opener.open(request, timeout=timeout)
    except urllib.error.HTTPError as error:
        response = error
    with response:
        return response.status, response.read(_LONGEST_BODY)
