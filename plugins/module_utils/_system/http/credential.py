"""Whom a task's password or token is for."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from ..._errors import ErrorCode, FleetError
from ..._formats.urls import origin_of

if TYPE_CHECKING:
    from .transport import DownloadError

_Origin = tuple[str, str, int]


@dataclass(frozen=True)
class Credential:
    """It goes to `origins`, and to `on_demand` once that has refused to answer without it."""

    authorization: str | None = field(repr=False)
    origins: frozenset[_Origin] = frozenset()
    on_demand: _Origin | None = None
    is_named: bool = False
    knows_sources: bool = False

    @classmethod
    def named(cls, authorization: str | None, urls: Collection[str]) -> Credential:
        """`urls` are those of the option credentials_for, which may be left out."""
        origins = frozenset(_origins(urls))
        if any(not _origins([url]) for url in urls):
            problem = "credentials_for takes URLs such as https://updates.example.com"
            raise FleetError(ErrorCode.INVALID_OPTION, problem)
        return cls(authorization, origins, is_named=bool(urls))

    def among(self, urls: Iterable[str], of_the_os: Iterable[str]) -> Credential:
        """With one server there is no doubt. Of several, only the one that the OS comes from may ask for it."""
        if self.is_named:
            return self
        origins, vendors = _origins(urls), _origins(of_the_os)
        has_asked = self.origins & vendors & {self.on_demand}
        return replace(
            self,
            origins=frozenset(origins if len(origins) == 1 else has_asked),
            on_demand=next(iter(vendors)) if len(vendors) == 1 else None,
            knows_sources=True,
        )

    def asked_for(self, origin: _Origin) -> Credential:
        """A task that tells of no sources has one, which is the first that it asks."""
        is_open = not (self.is_named or self.knows_sources or self.origins)
        return replace(self, origins=frozenset({origin})) if is_open else self

    def withheld(self, error: DownloadError, origin: _Origin) -> DownloadError:
        """The refusal of a server that did not get it, with a hint that says so."""
        scheme, host, port = origin
        name = f"{scheme}://{f'[{host}]' if ':' in host else host}:{port}".removesuffix(
            f":{443 if scheme == 'https' else 80}"
        )
        cause = "credentials_for does not name it" if self.is_named else "the host has several servers"
        error.hint = (
            f"This server did not get the password or token, as {cause}. "
            f"If it should, add {name} to the download option credentials_for."
        )
        return error


def _origins(urls: Iterable[str]) -> set[_Origin]:
    """Of those that are on a server."""
    found = set()
    for url in set(urls):
        with contextlib.suppress(FleetError):
            found.add(origin_of(url.strip()))
    return {origin for origin in found if origin[0] != "file"}
