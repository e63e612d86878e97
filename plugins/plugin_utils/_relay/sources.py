"""What the controller may fetch for a host, and with which secrets. All of it comes from the operator."""

from __future__ import annotations

import contextlib
import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any
from urllib.parse import unquote, urlsplit

from ansible.module_utils.common.arg_spec import ArgumentSpecValidator

from ...module_utils._errors import FleetError
from ...module_utils._formats.urls import join_url, origin_of, printable_url
from ...module_utils._payload.mirrors import Address, Places, address_of
from ...module_utils._payload.options import DOWNLOAD_OPTIONS, DownloadOptions
from ...module_utils._payload.values import Payload
from ...module_utils._secrets import Secrets
from ...module_utils._system.http.credential import Credential
from ...module_utils._system.http.transport import DownloadError
from .._variables import invalid
from .settings import SOURCES, Settings

# The download options that only the controller uses.
_OF_CONTROLLER = frozenset(
    ("url_username", "url_password", "bearer_token", "proxy", "ca_path", "client_cert", "client_key", "max_bandwidth")
)
_URL_OPTIONS = ("url", "path", "src", "replaces")
_LISTS_WITH_URLS = ("mirrors", "transfers", "images")
# Any other mapping may come from a variable that a host can set as a fact.
_LEADING_TO_IMAGES = ("declared", "options", "extensions")
# The keys of these are the operator's names, and a feature may well be called proxy.
_BY_OWN_NAMES = ("features", "component_features", "components")
# Servers differ in which of these lead out of a folder, and some decode a path twice.
_UNSAFE_SEGMENT = re.compile(r"\A[. ]*(;|\Z)|[/\\\x00-\x1f\x7f]|%[0-9a-fA-F]{2}")
_SPECIFIER = re.compile(r"%[A-Za-z](?![A-Za-z0-9])")


@dataclass(frozen=True)
class Location:
    """A URL without its secrets, and without what may differ between two spellings of it."""

    origin: tuple[str, str, int]
    segments: tuple[str, ...]

    @classmethod
    def of(cls, url: str) -> Location:
        parts = urlsplit(url).path.split("/")
        return cls(origin_of(url), tuple(unquote(part, errors="surrogateescape") for part in parts if part))

    def below(self, folder: Location) -> tuple[str, ...] | None:
        """The rest of the path, or None if this is elsewhere."""
        start, rest = self.segments[: len(folder.segments)], self.segments[len(folder.segments) :]
        return rest if (self.origin, start) == (folder.origin, folder.segments) else None

    @property
    def parent(self) -> Location:
        return replace(self, segments=self.segments[:-1])


@dataclass(frozen=True)
class Source:
    """A folder, or with `sha256` one file. `options` have its credential and no mirrors: the host picks the place."""

    url: str = field(repr=False)
    options: DownloadOptions
    sha256: str | None
    has_own_secret: bool


class Sources:
    def __init__(self, settings: Settings, arguments: Mapping[str, Any]) -> None:
        for number, url in enumerate(settings.sources, 1):
            if not _is_on_server(url):
                raise invalid(f"item {number} of {SOURCES} is no http:// or https:// URL")
        self._listed = [printable_url(url) for url in settings.sources]
        self.options = options = _download_options(arguments)
        mirrors = options.places.mirrors
        replaced = [mirror.replaces for mirror in mirrors] if options.places.falls_back else []
        defined = map(_folder_of, [*_mappings(arguments.get("transfers")), *settings.transfers])
        urls = [*settings.sources, *defined, arguments.get("url"), arguments.get("src"), *replaced]
        places = [mirror.address for mirror in mirrors] + [address_of(str(url)) for url in urls if _is_on_server(url)]
        self._folders = [_source(place, options, places) for place in places if _is_on_server(place.url)]
        self._images = {Location.of(source.url): source for source in _images(arguments)}

    def image(self, location: Location) -> Source | None:
        return self._images.get(location)

    def folder(self, location: Location) -> Source:
        """Its URL is the operator's, with nothing of the host's in it but plain names of subfolders."""
        found = [(rest, one) for one in self._folders if (rest := location.below(Location.of(one.url))) is not None]
        if not found:
            raise self._unlisted(location)
        # The operator may name a place twice, and its password only once.
        rest, source = min(found, key=lambda each: (not each[1].has_own_secret, len(each[0])))
        if any(map(_UNSAFE_SEGMENT.search, rest)):
            raise DownloadError("the controller does not fetch a path that could leave its source", is_transient=False)
        return replace(source, url=join_url(source.url, "/".join(rest)))

    def _unlisted(self, location: Location) -> DownloadError:
        scheme, host, port = location.origin
        server = f"{scheme}://{f'[{host}]' if ':' in host else host}"
        server += "" if port == {"http": 80, "https": 443}.get(scheme) else f":{port}"
        url = join_url(server, "".join(f"{segment}/" for segment in location.segments))
        return DownloadError(
            "the controller fetches only from addresses that your variables name",
            is_transient=False,
            hint=f"If you trust this one, put this line in them: {SOURCES}: {json.dumps([*self._listed, url])}",
        )


def without_secrets(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """A module's arguments as a relayed host gets them."""
    kept = {name: value for name, value in arguments.items() if name not in _OF_CONTROLLER}
    for name, value in kept.items():
        if name in _URL_OPTIONS and re.match(r"(?i)https?://", str(value)):
            kept[name] = printable_url(str(value))
        elif name in _LISTS_WITH_URLS and isinstance(value, list):
            kept[name] = [without_secrets(item) if isinstance(item, Mapping) else item for item in value]
        elif name not in _BY_OWN_NAMES and isinstance(value, Mapping):
            kept[name] = without_secrets(value)
    return kept


def _download_options(arguments: Mapping[str, Any]) -> DownloadOptions:
    given = {name: arguments[name] for name in DOWNLOAD_OPTIONS if arguments.get(name) is not None}
    result = ArgumentSpecValidator(DOWNLOAD_OPTIONS).validate(given)
    if result.error_messages:
        raise invalid(Secrets(given).mask(result.error_messages[0]))
    return DownloadOptions.from_params(result.validated_parameters)


def _source(place: Address, options: DownloadOptions, all_places: list[Address], sha256: str | None = None) -> Source:
    if place.is_mirror or place.authorization:
        credential = Credential.named(place.authorization, [place.url])
    else:
        credential = options.credential.among((one.url for one in all_places if not one.is_mirror), ())
    own = replace(options, places=Places((), True), credential=credential)
    return Source(place.url, own, sha256, has_own_secret=bool(place.authorization) or "?" in place.url)


def _images(arguments: Mapping[str, Any]) -> Iterator[Source]:
    """Each list of images has its download options beside it. A checksum stands in for the manifest."""
    if images := [image for image in _mappings(arguments.get("images")) if _is_on_server(image.get("url"))]:
        options, own = _download_options(arguments), [address_of(str(image["url"])) for image in images]
        for image in images:
            url, checksum = str(image["url"]), str(image.get("checksum") or "").strip().lower().removeprefix("sha256:")
            name = "".join(Location.of(url).segments[-1:])
            for place in options.places.addresses(Payload(name, url, None)):
                if checksum and name and _is_on_server(place.url):
                    yield _source(place, options, own, checksum)
    for inner in _mappings([arguments.get(name) for name in _LEADING_TO_IMAGES]):
        yield from _images(inner)


def _folder_of(transfer: Mapping[str, Any]) -> str | None:
    """Of a definition's source. The host fills in specifiers, so it ends before the first folder that has one."""
    path = "".join(str(source.get("path")) for source in _mappings([transfer.get("source")]))
    folder, mark, query = path.partition("?")
    if specifier := _SPECIFIER.search(folder):
        folder = folder[: specifier.start()].rpartition("/")[0]
    return folder + mark + query


def _mappings(items: object) -> list[Mapping[str, Any]]:
    """The module refuses what is of another shape."""
    return [item for item in items if isinstance(item, Mapping)] if isinstance(items, list) else []


def _is_on_server(url: object) -> bool:
    with contextlib.suppress(FleetError):
        return origin_of(str(url))[0] in ("http", "https")
    return False
