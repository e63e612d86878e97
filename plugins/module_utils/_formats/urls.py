"""URLs, and keeping the secrets in them out of sight."""

from __future__ import annotations

import base64
import re
from urllib.parse import quote, unquote, urlsplit

from .._errors import ErrorCode, FleetError

_USER_INFO_IN_TEXT = re.compile(r"(?<=://)[^/\s]*@")
_BROKEN_PASSWORD_IN_TEXT = re.compile(r"://[^/\s@:\[]*:(?![0-9]+[/?#])([^\s@/?#]*[/?#][^\s@]*)@")
_QUERY_IN_TEXT = re.compile(r"://[^?\s]*(\?\S+)")
_USER_INFO = re.compile(r"^([^/?#]*//)[^/?#]*@")
# A password with a bare /, ? or # ends the host early, which then looks like "user:start".
_BROKEN_USER_INFO = re.compile(r"^([^/?#]*//|(?![^/?#]*//))[^/?#@\[]*:(?![0-9]+[/?#]).*@", re.DOTALL)
_DEFAULT_PORTS = {"http": 80, "https": 443, "file": 0}


def without_credentials(url: str) -> str:
    return _USER_INFO.sub(r"\1", url)


def printable_url(url: str) -> str:
    """A query often holds a token, so it goes too."""
    return _BROKEN_USER_INFO.sub(r"\1", without_credentials(url)).partition("?")[0]


def passwords_in(value: object) -> set[str]:
    """The passwords and queries of all URLs anywhere in a module's options or result.

    A user with no password may be a token. It keeps its @, and a query its question mark, so that masking them cannot
    hit a version or a name.
    """
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, (list, tuple)):
        return {password for item in value for password in passwords_in(item)}
    text = value if isinstance(value, str) else ""
    user_infos = [user_info[:-1].partition(":") for user_info in _USER_INFO_IN_TEXT.findall(text)]
    passwords = {password or f"{user}{colon}@" for user, colon, password in user_infos if user or password}
    return {*passwords, *_BROKEN_PASSWORD_IN_TEXT.findall(text), *_QUERY_IN_TEXT.findall(text)}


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
