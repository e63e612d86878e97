"""The download options, checked and turned into values."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass, field
from urllib.parse import quote

from .._errors import ErrorCode, FleetError
from .._formats.urls import authorization_in, basic_authorization, folder_of, join_url, origin_of, printable_url
from .options import Credentials, DownloadOptions
from .values import Payload

_RATE = re.compile(r"([0-9]{1,15}(?:\.[0-9]{1,15})?) *([kKMG]?)(i?B|bit)?(?:/s)?")


@dataclass(frozen=True)
class Address:
    """A place to ask for a folder or file: a URL, or a local path."""

    url: str = field(repr=False)
    authorization: str | None = field(default=None, repr=False)

    def __str__(self) -> str:
        return self.url if self.is_path else printable_url(self.url)

    @property
    def is_path(self) -> bool:
        return self.url.startswith("/")

    def join(self, name: str) -> Address:
        return Address(join_url(self.url, name), self.authorization)


class Settings:
    def __init__(self, options: DownloadOptions) -> None:
        self.options = options
        for name, lowest in (("download_retries", 0), ("download_timeout", 0.1), ("max_threads", 1)):
            value = vars(options)[name]
            if value is not None and not lowest <= value <= 100_000:
                raise FleetError(ErrorCode.INVALID_OPTION, f"{name} is {value}, and must be from {lowest} to 100000")
        if self.options.client_key and not self.options.client_cert:
            raise FleetError(ErrorCode.INVALID_OPTION, "client_key needs client_cert")
        cores = len(os.sched_getaffinity(0))
        self.threads: int = min(self.options.max_threads or cores, cores)
        self.retries: int = self.options.download_retries
        self.timeout: float = self.options.download_timeout
        self.bytes_per_second = _parse_rate(self.options.max_bandwidth)
        self._authorization = _authorization(options.credentials)
        self._mirrors = [
            (mirror.replaces, _address(_as_url(mirror.url), _authorization(mirror.credentials)))
            for mirror in self.options.mirrors
        ]

    def folders(self, url: str) -> list[Address]:
        """Where to look for the repository at `url`, in order."""
        own = _address(url, self._authorization)
        folder = printable_url(url).rstrip("/") + "/"
        found = []
        for replaces, mirror in self._mirrors:
            prefix = printable_url(replaces).rstrip("/") + "/" if replaces else folder
            if folder.startswith(prefix):
                path, mark, query = mirror.url.partition("?")
                found.append(Address(f"{path.rstrip('/')}/{folder[len(prefix) :]}{mark}{query}", mirror.authorization))
        return [*found, own] if self.options.mirror_fallback or not found else found

    def addresses(self, payload: Payload, side_file: str | None = None) -> list[Address]:
        """Where to look for a payload, or for a side file of its repository."""
        if "://" not in payload.location or payload.location.startswith("/"):
            return [Address(os.path.abspath(payload.location))]
        repository = folder_of(payload.location, payload.name)
        if repository is None:
            return [_address(payload.location, self._authorization)]
        return [folder.join(side_file or payload.name) for folder in self.folders(repository)]


def _as_url(url_or_path: str) -> str:
    return "file://" + quote(url_or_path) if url_or_path.startswith("/") else url_or_path


def _address(url: str, authorization: str | None) -> Address:
    origin_of(url)
    return Address(url, authorization_in(url) or authorization)


def _authorization(credentials: Credentials) -> str | None:
    username, password, token = credentials.url_username, credentials.url_password, credentials.bearer_token
    if token and (username or password):
        raise FleetError(ErrorCode.INVALID_OPTION, "bearer_token cannot be combined with url_username or url_password")
    if password and not username:
        raise FleetError(ErrorCode.INVALID_OPTION, "url_password needs url_username")
    if not token:
        return basic_authorization(username, password or "") if username else None
    # A token read from a file usually ends in a newline.
    if not re.fullmatch(r"[!-~]+", token.strip()):
        raise FleetError(ErrorCode.INVALID_OPTION, "bearer_token has a space or a character that a header cannot carry")
    return f"Bearer {token.strip()}"


def _parse_rate(text: object) -> float | None:
    if text is None:
        return None
    match = _RATE.fullmatch(str(text).strip())
    if not match:
        raise FleetError(
            ErrorCode.INVALID_OPTION, f"max_bandwidth {text!r} is not a rate", hint="Write it like 500K, 10M or 80Mbit."
        )
    power = ("", "K", "M", "G").index(match[2].upper())
    return float(float(match[1]) * (1000**power / 8 if match[3] == "bit" else 1024**power)) or None
