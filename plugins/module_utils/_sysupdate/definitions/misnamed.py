"""Files that were meant as definitions or drop-ins, but that systemd passes over for their names."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from ..._formats.text import is_spelling_of
from ..._system.files.config_files import ConfigTree
from .schema import FileKind

_DROP_IN_FOLDERS = (".transfer.d", ".feature.d", ".conf.d")
# An ending such as .bak or .disabled is meant to keep a file from being read, so it is not among these.
_MEANT_AS_CONF = ("", "conf", "config", "cfg", "cnf", "ini", *FileKind)


@dataclass(frozen=True)
class MisnamedFile:
    """`right_name` is the name under which it would be read."""

    path: str
    right_name: str


def find_misnamed(tree: ConfigTree, directories: Sequence[str]) -> Iterator[MisnamedFile]:
    for directory in directories:
        names = tree.names(directory)
        yield from _among(directory, names, _as_definition)
        for folder in (f"{directory}/{name}" for name in names if name.endswith(_DROP_IN_FOLDERS)):
            yield from _among(folder, tree.names(folder), _as_drop_in)


def _among(directory: str, names: Sequence[str], right_name: Callable[[str], str]) -> Iterator[MisnamedFile]:
    """Beside a file that has the right name, one with a wrong name is only a copy."""
    present = set(names)
    for name in names:
        if not name.startswith(".") and not name.endswith("~") and right_name(name) not in present:
            yield MisnamedFile(f"{directory}/{name}", right_name(name))


def _as_definition(name: str) -> str:
    if name.endswith((".transfer", ".feature", ".conf", *_DROP_IN_FOLDERS)):
        return name
    stem, ending = _split(name)
    if ending == "d":
        return f"{stem}.transfer.d or {stem}.feature.d"
    return next((f"{stem}.{kind}" for kind in FileKind if is_spelling_of(ending, kind)), name)


def _as_drop_in(name: str) -> str:
    stem, ending = _split(name)
    return f"{stem}.conf" if ending in _MEANT_AS_CONF and stem.upper() != "README" else name


def _split(name: str) -> tuple[str, str]:
    """Editors on Windows add .txt, and then hide it."""
    name = name[:-4] if name.lower().endswith(".txt") else name
    stem, dot, ending = name.rpartition(".")
    return (stem, ending.lower().strip()) if dot else (name, "")
