"""Files that were plainly meant as definitions or drop-ins, but that systemd passes over."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

from ..._errors import FleetError
from ..._formats.text import decode_text, is_spelling_of
from ..._system.files.config_files import ConfigTree
from ..._system.files.planned import Special
from .schema import FileKind

_KINDS = {"[Transfer]": "transfer", "[Source]": "transfer", "[Target]": "transfer", "[Feature]": "feature"}
_MEANT_AS_CONF = ("", "conf", "config", "cfg", "cnf", "ini", *FileKind)
# What editors, package managers and people do to a name to keep the file from being read.
_PUT_ASIDE = re.compile(
    r"^[.#]|^readme|~$|\.(transfer|feature|conf)[-_.,~ ](?!(txt|conf|transfer|feature|d)$)."
    r"|\.(bak|backup|bk|old|orig|save|swp|tmp|off|disabled?|unused|example|sample|in|j2|rej)$",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class UnreadFile:
    """Under `right_path` it would be read."""

    path: str
    right_path: str
    cause: str


def find_unread(tree: ConfigTree, directories: Sequence[str]) -> Iterator[UnreadFile]:
    """Where a file of the right name lies beside it or overrides it, one with a wrong name is only a copy."""
    listings = {directory: tree.names(directory) for directory in directories}
    names = {name for listing in listings.values() for name in listing}
    # The older *.conf names count only where there is no *.transfer file.
    has_new = any(
        _is_in_force(tree, directories, name) for name in names if name.endswith(".transfer") and name[0] != "."
    )
    endings = (".transfer", ".feature") if has_new else (".transfer", ".feature", ".conf")
    defined = {name for name in names if name.endswith(endings)}
    read: set[str] = set()
    for directory, listing in listings.items():
        files = [(name, _as_definition(tree, directory, name, endings, defined)) for name in _in_sight(listing)]
        for folder in [name for name, right in files if name == right and name.endswith(".d")]:
            for name in _in_sight(tree.names(f"{directory}/{folder}")):
                files.append((f"{folder}/{name}", f"{folder}/{_as_drop_in(tree, f'{directory}/{folder}', name)}"))
        counting = {name for name, right in files if name == right and name.endswith((*endings, ".conf", ".d"))}
        broken = {name for name in counting if _leads_nowhere(tree, f"{directory}/{name}")}
        read |= counting - broken
        for name, right in files:
            if not right or (name == right and name not in broken):
                continue
            within = tree.names(f"{directory}/{name}") if right.endswith(".d") else ()
            if not read.issuperset([right, *(f"{right}/{one}" for one in within)]):
                cause = "it leads to no file" if name in broken else "of its name"
                yield UnreadFile(f"{directory}/{name}", f"{directory}/{right}", cause)


def _in_sight(names: Sequence[str]) -> list[str]:
    is_read = (".transfer", ".feature", ".conf")
    return [one for one in names if not one.startswith(".") and (one.endswith(is_read) or not _PUT_ASIDE.search(one))]


def _as_definition(
    tree: ConfigTree, directory: str, name: str, endings: tuple[str, ...], defined: Collection[str]
) -> str | None:
    """The name under which it would be read, or None if it is something else."""
    if name.endswith(endings):
        return name
    stem, ending = _split(name)
    if ending == "d":
        return _as_folder(stem, defined) if tree.names(f"{directory}/{name}") or stem in defined else None
    kind = next((str(kind) for kind in FileKind if is_spelling_of(ending, kind)), None)
    kind = kind or _kind_by_content(tree, f"{directory}/{name}")
    return kind and f"{stem.removesuffix(f'.{kind}')}.{kind}"


def _as_folder(owner: str, defined: Collection[str]) -> str | None:
    """The drop-ins of a feature may come ahead of it, and those of a transfer may outlive it."""
    if owner in defined or owner.endswith(".feature"):
        return f"{owner}.d"
    stem = _unnumbered(_split(owner)[0])
    return next((f"{one}.d" for one in sorted(defined) if is_spelling_of(stem, _unnumbered(_split(one)[0]))), None)


def _as_drop_in(tree: ConfigTree, folder: str, name: str) -> str:
    if name.endswith(".conf"):
        return name
    stem, ending = _split(name)
    is_meant = ending in _MEANT_AS_CONF or is_spelling_of(ending, "conf") or _kind_by_content(tree, f"{folder}/{name}")
    return f"{stem}.conf" if is_meant else name


def _kind_by_content(tree: ConfigTree, path: str) -> str | None:
    with contextlib.suppress(FleetError, OSError):
        if isinstance(data := tree.read(path), bytes):
            lines = (line.strip() for line in decode_text(data, path).lines)
            return _KINDS.get(next((line for line in lines if line and not line.startswith(("#", ";"))), ""))
    return None


def _is_in_force(tree: ConfigTree, directories: Sequence[str], name: str) -> bool:
    contents = (tree.read(f"{directory}/{name}") for directory in directories)
    return next((one for one in contents if one is not Special.ABSENT), b"") not in (Special.MASK, b"")


def _leads_nowhere(tree: ConfigTree, path: str) -> bool:
    real_path = tree.root.resolve(path)
    if tree.edit_at(path) is not None or (os.path.isdir if path.endswith(".d") else os.path.isfile)(real_path):
        return False
    return tree.root.has(path) and real_path != tree.root.resolve("/dev/null")


def _unnumbered(name: str) -> str:
    return re.sub("^[0-9]+[-_]", "", name)


def _split(name: str) -> tuple[str, str]:
    """Editors on Windows add .txt, and then hide it."""
    name = name[:-4] if name.lower().endswith(".txt") else name
    stem, dot, ending = name.rpartition(".")
    return (stem, ending.lower().strip()) if dot else (name, "")
