"""Every key of a transfer, feature or component file: one table to read, write and report them by."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any
from uuid import UUID

from ..._errors import ErrorCode, FleetError
from ..._formats.disk.partition_types import partition_type
from ..._formats.patterns import parse_number, parse_pattern, parse_uuid
from ..._formats.text import parse_boolean
from ..._formats.versions import is_valid_version
from ..._system.machine import native_architecture
from ..._values import Word


class FileKind(Word):
    TRANSFER = "transfer"
    FEATURE = "feature"


class ResourceType(Word):
    URL_FILE = "url-file"
    URL_TAR = "url-tar"
    TAR = "tar"
    REGULAR_FILE = "regular-file"
    PARTITION = "partition"
    DIRECTORY = "directory"
    SUBVOLUME = "subvolume"


class Anchor(Word):
    """PathRelativeTo=."""

    ROOT = "root"
    ESP = "esp"
    XBOOTLDR = "xbootldr"
    BOOT = "boot"
    EXPLICIT = "explicit"


class Repeat(Enum):
    """How a key that gathers a list parts its values."""

    WORDS = auto()
    LINES = auto()


URL_TYPES = (ResourceType.URL_FILE, ResourceType.URL_TAR)
URL_FORM = r"https?://[^/\s]+(/\S*)?|file:/\S*"
TREE_TYPES = (ResourceType.DIRECTORY, ResourceType.SUBVOLUME)
FILE_SOURCE_TYPES = (ResourceType.URL_FILE, ResourceType.REGULAR_FILE)
TREE_SOURCE_TYPES = (ResourceType.URL_TAR, ResourceType.TAR, *TREE_TYPES)
FILE_TARGET_TYPES = (ResourceType.REGULAR_FILE, ResourceType.PARTITION)
BOOT_ANCHORS = (Anchor.ESP, Anchor.XBOOTLDR, Anchor.BOOT)


@dataclass(frozen=True)
class Kind:
    """`parse` gives None for a bad value."""

    expected: str
    parse: Callable[[str], Any]
    repeat: Repeat | None = None
    specifiers: bool = False
    choices: tuple[str, ...] = ()


@dataclass(frozen=True)
class Setting:
    """Skipping a `guard` could cost data, a boot or a secret, so a slip in its key or value is an error."""

    section: str
    key: str
    kind: Kind
    guard: bool = True

    @property
    def option(self) -> str:
        """The key in snake case."""
        return re.sub("(?<=[a-z])(?=[A-Z])", "_", self.key.removeprefix("X-")).lower()


def strictly(settings: Sequence[Setting]) -> list[Setting]:
    """For values from a playbook, which its author can put right."""
    return [replace(setting, guard=True) for setting in settings]


def is_plain_name(name: str) -> bool:
    """Whether a definition, feature or component can be called this."""
    return bool(re.fullmatch(r"[^\s/\\\"'\x00-\x1f\x7f.][^\s/\\\"'\x00-\x1f\x7f]{0,199}", name))


def plain_name(name: object, what: str) -> str:
    if isinstance(name, bool) or not isinstance(name, (str, int)) or not is_plain_name(str(name)):
        raise FleetError(
            ErrorCode.INVALID_OPTION,
            f"{name!r} is not a valid name for a {what}",
            hint="Give a string with no space, slash or quote in it, and no dot in front.",
        )
    return str(name)


def _choice(*words: Word) -> Kind:
    choices = {word.value: word for word in words}
    return Kind(f"one of {', '.join(choices)}", choices.get, choices=tuple(choices))


def _version(text: str) -> str | None:
    return text if is_valid_version(text) else None


def _path(text: str) -> str | None:
    return None if ".." in text.split("/") or re.search("[\x00-\x1f\x7f]", text) else text


def _link(text: str) -> str | None:
    return _path(text) if os.path.basename(text) not in ("", ".") else None


def _url(text: str) -> str | None:
    return text if re.fullmatch(r"https?://[!-~]+", text) else None


def _feature(text: str) -> str | None:
    name = text.strip("\"'")
    return name if is_plain_name(name) else None


def _type(text: str) -> UUID | None:
    return parse_uuid(text) or partition_type(text, native_architecture())


def _flags(text: str) -> int | None:
    return parse_number(text, 16)


def _mode(text: str) -> int | None:
    mode = parse_number(text, 8)
    return mode if mode is not None and mode <= 0o7777 else None


TEXT = Kind("text", str)
BOOLEAN = Kind("yes or no", parse_boolean)
NUMBER = Kind("a whole number", parse_number)
VERSION = Kind("a version", _version, specifiers=True)
VERSIONS = Kind("a version", _version, repeat=Repeat.WORDS, specifiers=True)
PATTERNS = Kind("a pattern", parse_pattern, repeat=Repeat.WORDS, specifiers=True)
FLAGS = Kind("a 64-bit number such as 0x1000", _flags)
MODE = Kind("an octal mode such as 0644", _mode)
_URL = Kind("an HTTP or HTTPS URL", _url, specifiers=True)
_URLS = replace(_URL, repeat=Repeat.LINES)
FEATURES = Kind("a feature's name", _feature, repeat=Repeat.WORDS)
_PATH = Kind("a path or URL without ..", _path, specifiers=True)
_LINK = Kind("a link's name or path", _link, specifiers=True)
PATHS = (_PATH, _LINK)

TRANSFER_SETTINGS = (
    Setting("Transfer", "MinVersion", VERSION),
    Setting("Transfer", "ProtectVersion", VERSIONS),
    Setting("Transfer", "Verify", BOOLEAN),
    Setting("Transfer", "ChangeLog", _URLS, guard=False),
    Setting("Transfer", "AppStream", _URLS, guard=False),
    Setting("Transfer", "Features", FEATURES),
    Setting("Transfer", "RequisiteFeatures", FEATURES),
    Setting("Source", "Type", _choice(*FILE_SOURCE_TYPES, *TREE_SOURCE_TYPES)),
    Setting("Source", "Path", _PATH),
    Setting("Source", "PathRelativeTo", _choice(*Anchor)),
    Setting("Source", "MatchPattern", PATTERNS),
    Setting("Target", "Type", _choice(*FILE_TARGET_TYPES, *TREE_TYPES)),
    Setting("Target", "Path", _PATH),
    Setting("Target", "PathRelativeTo", _choice(Anchor.ROOT, *BOOT_ANCHORS)),
    Setting("Target", "MatchPattern", PATTERNS),
    Setting("Target", "MatchPartitionType", Kind("a type UUID or a name such as root or usr-verity", _type)),
    Setting("Target", "PartitionUUID", Kind("a UUID", parse_uuid)),
    Setting("Target", "PartitionFlags", FLAGS),
    Setting("Target", "PartitionNoAuto", BOOLEAN),
    Setting("Target", "PartitionGrowFileSystem", BOOLEAN),
    Setting("Target", "PartitionZeroFill", BOOLEAN),
    Setting("Target", "ReadOnly", BOOLEAN),
    Setting("Target", "Mode", MODE),
    Setting("Target", "TriesDone", NUMBER),
    Setting("Target", "TriesLeft", NUMBER),
    Setting("Target", "InstancesMax", NUMBER),
    Setting("Target", "RemoveTemporary", BOOLEAN),
    Setting("Target", "CurrentSymlink", _LINK),
    # systemd passes over keys that start with X-.
    Setting("Target", "X-Decompress", BOOLEAN),
)
FEATURE_SETTINGS = (
    Setting("Feature", "Description", TEXT, guard=False),
    Setting("Feature", "Documentation", _URL, guard=False),
    Setting("Feature", "AppStream", _URL, guard=False),
    Setting("Feature", "Enabled", BOOLEAN),
)
SETTINGS = {FileKind.TRANSFER: TRANSFER_SETTINGS, FileKind.FEATURE: FEATURE_SETTINGS}
# What follows SuggestOn in a key, and Condition in a unit file.
_CONDITIONS = """
Architecture Firmware Virtualization Host Fraction KernelCommandLine Version Credential Security OSRelease MachineTag
"""


def _suggestions(section: str) -> tuple[Setting, ...]:
    def condition(name: str) -> Setting:
        kind = Kind("a condition", f"Condition{name}={{}}".format, repeat=Repeat.LINES, specifiers=True)
        return Setting(section, f"SuggestOn{name}", kind, guard=False)

    return (Setting(section, "Suggest", BOOLEAN, guard=False), *map(condition, _CONDITIONS.split()))


# The collection writes none of the keys that these add.
VENDOR_FEATURE_SETTINGS = (*FEATURE_SETTINGS, *_suggestions("Feature"))
COMPONENT_SETTINGS = (
    Setting("Component", "Description", TEXT, guard=False),
    Setting("Component", "Documentation", _URLS, guard=False),
    Setting("Component", "Enabled", BOOLEAN),
    *_suggestions("Component"),
)
