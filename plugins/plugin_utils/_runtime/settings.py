"""The operator's variables, as values."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ...module_utils._formats.urls import origin_of
from ...module_utils._values import Word
from .._variables import as_choice, as_list, as_text, invalid, is_empty

# The interpreter's path goes into a shebang line and into a list of library folders, and neither can quote.
_PLAIN_PATH = re.compile(r"(/(?!\.\.?(/|$))[A-Za-z0-9_.+@-]+)+")

Lookup = Callable[[str], object]


class Mode(Word):
    AUTO = "auto"
    ALWAYS = "always"
    NEVER = "never"


@dataclass(frozen=True)
class Source:
    """Where the controller gets a runtime from."""

    archives: tuple[str, ...]
    mirror: str | None
    cache: str


@dataclass(frozen=True)
class Settings:
    mode: Mode
    directory: str | None
    source: Source


def read_settings(variable: Lookup, project: Sequence[str]) -> Settings:
    """`variable` gives None for one that is not set. Relative archives are looked for in the folders of `project`."""
    mode = as_choice(_text(variable, "imagefleet_runtime") or Mode.AUTO, "imagefleet_runtime", Mode)
    directory = _text(variable, "imagefleet_runtime_directory")
    if directory and not _PLAIN_PATH.fullmatch(directory := directory.rstrip("/") or "/"):
        hint = "Give an absolute path below /, made of letters, digits and _.+@-."
        raise invalid(f"imagefleet_runtime_directory is {directory!r}", hint)
    if mirror := _text(variable, "imagefleet_runtime_mirror"):
        origin_of(mirror)
    caches = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    cache = _text(variable, "imagefleet_runtime_cache") or os.path.join(caches, "imagefleet", "runtime")
    archives = tuple(_located(name, project) for name in _archive_names(variable("imagefleet_runtime_archive")))
    return Settings(mode, directory, Source(archives, mirror, os.path.expanduser(cache)))


def _archive_names(value: object) -> list[str]:
    names = (
        as_text(name, "an item of imagefleet_runtime_archive") for name in as_list(value, "imagefleet_runtime_archive")
    )
    return [os.path.expanduser(name) for name in names if name]


def _located(name: str, project: Sequence[str]) -> str:
    paths = (os.path.join(folder, below, name) for folder in project for below in ("files", ""))
    return next(filter(os.path.exists, paths), name)


def _text(variable: Lookup, name: str) -> str | None:
    value = variable(name)
    return None if is_empty(value) else as_text(value, name).strip()
