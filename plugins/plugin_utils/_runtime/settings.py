"""The operator's variables, as values."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass

from ...module_utils._formats.urls import origin_of
from ...module_utils._values import Word
from .._role_variables import LookUp, read_variable
from .._variables import invalid

# The interpreter's path goes into a shebang line and into a list of library folders, and neither can quote.
_PLAIN_PATH = re.compile(r"(/(?!\.\.?(/|$))[A-Za-z0-9_.+@-]+)+")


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


def read_settings(variable: LookUp, project: Sequence[str]) -> Settings:
    """`variable` gives None for one that is not set. Relative archives are looked for in the folders of `project`."""
    mode = Mode(read_variable(variable, "imagefleet_runtime"))
    directory = _text(variable, "imagefleet_runtime_directory")
    if directory and not _PLAIN_PATH.fullmatch(directory := directory.rstrip("/") or "/"):
        hint = "Give an absolute path below /, made of letters, digits and _.+@-."
        raise invalid(f"imagefleet_runtime_directory is {directory!r}", hint)
    if mirror := _text(variable, "imagefleet_runtime_mirror"):
        origin_of(mirror)
    caches = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    cache = _text(variable, "imagefleet_runtime_cache") or os.path.join(caches, "imagefleet", "runtime")
    names = read_variable(variable, "imagefleet_runtime_archive") or ()
    archives = tuple(_located(os.path.expanduser(name), project) for name in names if name)
    return Settings(mode, directory, Source(archives, mirror, os.path.expanduser(cache)))


def _located(name: str, project: Sequence[str]) -> str:
    paths = (os.path.join(folder, below, name) for folder in project for below in ("files", ""))
    return next(filter(os.path.exists, paths), name)


def _text(variable: LookUp, name: str) -> str | None:
    return str(read_variable(variable, name) or "").strip() or None
