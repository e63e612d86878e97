"""What the downloader is handed and hands back."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Payload:
    """`location` is a URL or a real local path. A URL may hold a password: show it through `printable_url`.

    One that the manifest leaves in `doubt` has no hash, and is never fetched.
    """

    name: str
    location: str
    sha256: str | None
    doubt: str | None = None


@dataclass(frozen=True)
class SideFiles:
    """As the manifest lists them."""

    index_name: str
    data_name: str
    index_sha256: str


@dataclass(frozen=True)
class Sizes:
    download: int | None
    installed: int | None


@dataclass(frozen=True)
class Region:
    path: str
    offset: int
    size: int


@dataclass(frozen=True)
class Destination:
    """A byte range of a disk, or with `capacity=None` a whole regular file."""

    path: str
    offset: int
    capacity: int | None
    description: str


@dataclass(frozen=True)
class Written:
    """The bytes as installed. `has_digest` can tell whether they are still there."""

    size: int
    digest: str


class NeedsDownloader(Exception):
    """It ends a step as a kill would. The step is then taken again, with the code that fetches."""
