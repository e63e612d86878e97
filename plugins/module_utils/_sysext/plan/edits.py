"""The changes to files that sysext_configure plans."""

from __future__ import annotations

from dataclasses import dataclass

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
    MERGE = "merge"
    UNMERGE = "unmerge"
    RESTART = "restart"


@dataclass(frozen=True)
class Edit:
    """`name` is the extension's, or empty for the boot service.

    `content` is the text to write, the destination of a link, or the real path of the file to install.
    It is made `beneath` a merged confext, or else where the running host sees it.
    """

    action: Action
    kind: Kind
    name: str
    path: str
    content: str = ""
    beneath: bool = False
