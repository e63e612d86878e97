"""The one place that says what is a secret, and masks it in what the collection shows.

Prose, such as a message, a diff or a log, may quote anything, so every secret is masked in it. Data, such as a version
or a name, comes back as it is even where it happens to contain a password. Only the URLs in data are looked into.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any
from urllib.parse import unquote

MASK = "********"

_SECRET_OPTIONS = frozenset({"url_password", "bearer_token", "passphrase", "secret_key"})
_LOCATIONS = frozenset({"url", "path", "src", "replaces", "credentials_for"})
_PROSE = frozenset({"msg", "notes", "problem", "problems", "log", "wrong_boot", "inhibitors"})
_TREES_OF_PROSE = frozenset({"diff", "risks"})
# Anybody on the host may read these files.
_RELEASE_DATA = frozenset({"ansible_facts", "os_release", "release"})

_USER_INFO = re.compile(r"(?<=://)([^/\s]+)@")
# A password with a bare /, ? or # ends the host early, which then looks like "user:start".
_BROKEN_PASSWORD = re.compile(r"://[^/\s@:\[]*:(?![0-9]+[/?#])([^\s@/?#]*[/?#][^\s@]*)@")
_PASSWORD_WITH_SPACE = re.compile(r"://[^/\s@:\[]*:(?![0-9]+[/?#])([^@]*\s[^@]*)@")
_QUERY = re.compile(r"://[^?\s]*(\?\S+)")
_NAMES_A_SECRET = re.compile(r"(token|secret|passw\w*|signature|credential|\bsig|\bauth|(\b|_|api)key)=", re.IGNORECASE)
_PATH_SETTING = re.compile(r"^[ \t]*Path[ \t]*=.*", re.MULTILINE)
_LINK_FOR_PEOPLE = re.compile(r"\s*(Documentation|ChangeLog|AppStream)\s*=")
_PRIVATE_KEY = re.compile(r"-----BEGIN [A-Z ]*(?:PRIVATE|SECRET) KEY.*?(?:-----END [A-Z ]*-----|\Z)", re.DOTALL)


class Secrets:
    """Those among some options, however deep, and whatever looks like one: a URL's password or query, a private key."""

    def __init__(self, options: object = None, more: Iterable[object] = ()) -> None:
        given = {*_in_options(options, None), *map(str, more)}
        # A message may quote one stripped, decoded or as Python writes it.
        self._known = {form for one in given for form in (one.strip(), unquote(one), repr(one)[1:-1]) if form.strip()}

    def mask(self, prose: str) -> str:
        found = (_in_urls(line, is_link=bool(_LINK_FOR_PEOPLE.match(line))) for line in prose.split("\n"))
        spaced = (_PASSWORD_WITH_SPACE.findall(line) for line in _PATH_SETTING.findall(prose))
        return _without(_PRIVATE_KEY.sub(MASK, prose), self._known.union(*found, *spaced))

    def mask_all(self, value: Any) -> Any:
        """As prose, every text and number in it."""
        if isinstance(value, Mapping):
            return {key: self.mask_all(item) for key, item in value.items()}
        if isinstance(value, (list, tuple)):
            return [self.mask_all(item) for item in value]
        if value is None or isinstance(value, bool):
            return value
        masked = self.mask(str(value))
        return value if masked == str(value) else masked

    def mask_result(self, value: Any, key: object = None) -> Any:
        """Of plain data. The name of a field says whether it is prose."""
        if key in _TREES_OF_PROSE:
            return self.mask_all(value)
        if isinstance(value, Mapping):
            return value if key in _RELEASE_DATA else {name: self.mask_result(value[name], name) for name in value}
        if isinstance(value, list):
            return [self.mask_result(item, key) for item in value]
        if not isinstance(value, str):
            return value
        if key in _PROSE or (key in _LOCATIONS and "://" in value):
            return self.mask(value)
        return _without(value, _in_urls(value, is_link=True))


def holds_secret(text: str) -> bool:
    return Secrets().mask(text) != text


def _in_options(value: object, key: object) -> Iterator[str]:
    """Also where no argument spec marks them, and in a URL that lacks its scheme."""
    if isinstance(value, Mapping):
        for name, item in value.items():
            yield from _in_options(item, name)
    elif isinstance(value, (list, tuple)):
        for item in value:
            yield from _in_options(item, key)
    elif value is not None and not isinstance(value, bool):
        text = str(value)
        if key in _SECRET_OPTIONS:
            yield text
        if (key in _LOCATIONS or key == "proxy") and not text.startswith("/"):
            url = text if "://" in text else f"://{text}"
            yield from (*_in_urls(url, is_link=False), *_PASSWORD_WITH_SPACE.findall(url))


def _in_urls(text: str, *, is_link: bool) -> set[str]:
    """The query of a download often is a token. That of a link for people is one only if it says so.

    A user with no password may be a token. It keeps its @, and a query its question mark, so that masking them cannot
    hit a version or a name.
    """
    if "://" not in text:
        return set()
    passwords = (user_info.partition(":")[2] or f"{user_info}@" for user_info in _USER_INFO.findall(text))
    queries = (query for query in _QUERY.findall(text) if not is_link or _NAMES_A_SECRET.search(query))
    return {*passwords, *_BROKEN_PASSWORD.findall(text), *queries}


def _without(text: str, secrets: set[str]) -> str:
    """Secrets may overlap, so replacing one after the other could leave a part of the second."""
    spans = (found.span() for secret in secrets if secret in text for found in re.finditer(re.escape(secret), text))
    pieces, position = [], 0
    for start, end in sorted(spans):
        if start >= position:
            pieces += [text[position:start], MASK]
        position = max(position, end)
    return "".join([*pieces, text[position:]])
