"""Where to ask for a repository or a file of it: at its mirrors, and at its own URL."""

from __future__ import annotations

import os
from dataclasses import dataclass, field, replace
from urllib.parse import unquote, urlsplit

from .._errors import ErrorCode, FleetError
from .._formats.delta_index import spellings
from .._formats.urls import authorization_in, folder_of, join_url, origin_of, printable_url
from .values import Payload


@dataclass(frozen=True)
class Address:
    """A place to ask for a folder or file: a URL, or a local path. `authorization` is this place's own."""

    url: str = field(repr=False)
    authorization: str | None = field(default=None, repr=False)
    is_mirror: bool = False

    def __str__(self) -> str:
        return self.url if self.is_path else printable_url(self.url)

    @property
    def is_path(self) -> bool:
        return self.url.startswith("/")

    @property
    def local_path(self) -> str | None:
        """Also of a file: URL."""
        if self.is_path:
            return self.url
        parts = urlsplit(self.url)
        return unquote(parts.path, errors="surrogateescape") if parts.scheme == "file" else None

    def join(self, name: str) -> Address:
        return replace(self, url=join_url(self.url, name))


def address_of(url: str, authorization: str | None = None, *, is_mirror: bool = False) -> Address:
    """Checks the URL. A password in it comes before `authorization`."""
    origin_of(url)
    return Address(url, authorization_in(url) or authorization, is_mirror)


@dataclass(frozen=True)
class Mirror:
    address: Address
    replaces: str | None


@dataclass(frozen=True)
class Places:
    """A repository's own URL follows its mirrors only with `falls_back`."""

    mirrors: tuple[Mirror, ...]
    falls_back: bool

    def folders(self, url: str) -> list[Address]:
        """Where to look for the repository at `url`, in order."""
        own = address_of(url)
        folder = printable_url(url).rstrip("/") + "/"
        found = []
        for mirror in self.mirrors:
            prefix = printable_url(mirror.replaces).rstrip("/") + "/" if mirror.replaces else folder
            if folder.startswith(prefix):
                path, mark, query = mirror.address.url.partition("?")
                found.append(replace(mirror.address, url=f"{path.rstrip('/')}/{folder[len(prefix) :]}{mark}{query}"))
        return [*found, own] if self.falls_back or not found else found

    def addresses(self, payload: Payload) -> list[Address]:
        if payload.doubt:
            raise FleetError(
                ErrorCode.INVALID_MANIFEST, payload.doubt, hint="Publish a manifest that lists it once, plainly."
            )
        if "://" not in payload.location or payload.location.startswith("/"):
            return [Address(os.path.abspath(payload.location))]
        folders = self.folders_of(payload)
        found = [folder.join(name) for folder in folders for name in spellings(payload.name)]
        return found or [address_of(payload.location)]

    def folders_of(self, payload: Payload) -> list[Address]:
        """None for a payload that has a URL of its own and no repository."""
        repository = folder_of(payload.location, payload.name)
        return [] if repository is None else self.folders(repository)
