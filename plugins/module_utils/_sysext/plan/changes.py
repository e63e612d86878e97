"""Edits to extensions and their boot service, each with the word by which a result names it."""

from __future__ import annotations

from dataclasses import dataclass

from ..._system.files.planned import Content
from ..._values import Word
from ..definitions.kinds import Kind


class Action(Word):
    """The last three edit no file."""

    INSTALL = "install"
    REMOVE = "remove"
    MASK = "mask"
    UNMASK = "unmask"
    WRITE = "write"
    ENABLE = "enable"
    LINK = "link"
    PROTECT = "protect"
    MERGE = "merge"
    UNMERGE = "unmerge"
    RESTART = "restart"


@dataclass(frozen=True)
class Change:
    """`path` is spelt from within the root."""

    action: Action
    kind: Kind
    path: str
    content: Content
