"""URLs, and keeping the secrets in them out of sight."""

from __future__ import annotations

import base64
import re
from urllib.parse import quote, unquote, urlsplit

from .._errors import ErrorCode, FleetError

_USER_INFO = re.compile(r"^([^/?#]*//)[^/?#]*@")
# A password with a bare /, ? or # ends the host early, which then looks like "user:start".
_BROKEN_USER_INFO = re.compile(r"^([^/?#]*//|(?![^/?#]*//))[^/?#@\[]*:(?![0-9]+[/?#]).*@", re.DOTALL)
_DEFAULT_PORTS = {"http": 80, "https": 443, "file": 0}


def without_credentials(url: str) -> str:
    return _USER_INFO.sub(r"\1", url)


def printable_url(url: str) -> str:
    """A query often holds a token, so it goes too."""
    return _BROKEN_USER_INFO.sub(r"\1", without_credentials(url)).partition("?")[0]


def origin_of(url: str) -> tuple[str, str, int]:
    """Scheme, host and port."""
    try:
        parts = urlsplit(url)
        host = (parts.hostname or "").encode("idna").decode()
        # "user:" is what is left as the host when a password starts with a slash.
        is_plain = not re.search(r"[\x00-\x20\x7f]", host) and not parts.netloc.endswith(":")
        if is_plain and (host in ("", "localhost") if parts.scheme == "file" else host):
            return parts.scheme, host, parts.port or _DEFAULT_PORTS[parts.scheme]
    except (ValueError, KeyError):
        pass
    # Where the URL is malformed there is no telling where a password starts.
    shown = printable_url(url).rpartition("@")[2]
    raise FleetError(ErrorCode.INVALID_URL, f"{shown!r} is not a valid http://, https:// or file:/// URL")


def join_url(folder: str, name: str) -> str:
    path, mark, query = folder.partition("?")
    return f"{path.rstrip('/')}/{_quote_name(name)}{mark}{query}"


def folder_of(url: str, name: str) -> str | None:
    """The reverse of `join_url`, or None if the URL does not end in that name."""
    path, mark, query = url.partition("?")
    tail = "/" + _quote_name(name)
    return path.removesuffix(tail) + mark + query if path.endswith(tail) else None


def request_target(url: str) -> str:
    """Path and query, with whatever a request line cannot hold escaped."""
    parts = urlsplit(url)
    target = (parts.path or "/") + (f"?{parts.query}" if parts.query else "")
    return quote(target, safe="%/?:@!$&'()*+,;=", errors="surrogateescape")


def basic_authorization(username: str, password: str) -> str:
    return "Basic " + base64.b64encode(f"{username}:{password}".encode(errors="surrogateescape")).decode()


def authorization_in(url: str) -> str | None:
    parts = urlsplit(url)
    if parts.username is None:
        return None
    return basic_authorization(unquote(parts.username), unquote(parts.password or ""))


def _quote_name(name: str) -> str:
    return quote(name, safe="/=", errors="surrogateescape")
