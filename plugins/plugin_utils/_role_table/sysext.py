"""The rows of the role sysext."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ...module_utils._formats.text import parse_boolean
from ...module_utils._sysext.definitions.image_specs import ImageState
from ...module_utils._sysext.definitions.kinds import KINDS
from ...module_utils._sysext.definitions.settings import MutableMode
from .._variables import (
    Keys,
    Variable,
    as_boolean,
    as_exact_text,
    as_names,
    as_options,
    as_text,
    as_word,
    invalid,
    list_of,
    one_of,
)

SUMMARY = "Install, mask and merge system and configuration extensions"
ADDED = "1.0.0"
DESCRIPTION = (
    "Brings a host's extensions in line with these variables, and makes systemd merge them in the same way at boot.",
    "It does nothing unless O(sysext_images), O(sysext_confext) or one of the merge settings is defined. A merge "
    "setting that is not defined stays as it is on the host.",
    "It registers C(sysext_result), with the return values of M(imagefleet.linux.sysext_configure).",
)


def _mutable(value: object, name: str) -> object:
    answer = parse_boolean(str(value).strip())
    return as_word(value, name, MutableMode.choices()) if answer is None else answer


def _file(value: object, name: str) -> dict[str, Any]:
    """A content may be blank, and no message may quote it."""
    if not isinstance(value, Mapping):
        raise invalid(f"{name} is not a mapping", "Write it as {dest: ..., content: ...}.")
    content = {} if value.get("content") is None else {"content": value["content"]}
    return {**_FILE({**value, "content": None}, name), **content}


def _as_given(value: object, name: str) -> object:
    return value


_FILE = Keys(
    {
        "dest": Variable(as_text, "The path of the file once it is merged.", required=True),
        "content": Variable(_as_given, "Its text."),
        "src": Variable(as_text, "A file on the controller that it is a copy of."),
        "template": Variable(as_text, "A template on the controller, which is rendered for each host."),
        "mode": Variable(_as_given, "In octal and in quotes. By default that of the host's file, or else V(0644)."),
        "owner": Variable(as_text, "A user's name or number. By default that of the host's file, or else root."),
        "group": Variable(as_text, "The same for the group."),
    }
)
_MERGE_STATE = one_of("merged", "unmerged")
_IMAGE = Keys(
    {
        "name": Variable(as_exact_text, "The extension's name, without C(.raw).", required=True),
        "kind": Variable(one_of(*KINDS), "V(sysext), unless it is a V(confext)."),
        "state": Variable(one_of(*ImageState.choices()), "V(present), unless it is to be V(masked) or V(absent)."),
        "url": Variable(as_text, "Where the host downloads the image, which may be compressed."),
        "src": Variable(as_text, "The image as a file on the controller, which may be compressed."),
        "checksum": Variable(as_text, "The SHA-256 of the file as it is served. Required for a URL."),
        "files": Variable(
            list_of(_file), "Files that become the extension, in place of an image.", added="1.2.0", keys=_FILE
        ),
        "restart_units": Variable(as_names, "Units to restart when this extension comes, goes or changes."),
    }
)
MERGE = Keys(
    {
        "state": Variable(_MERGE_STATE, "As O(sysext_state)."),
        "mutable": Variable(_mutable, "As O(sysext_mutable), for C(/etc)."),
        "noexec": Variable(as_boolean, "As O(sysext_noexec), for C(/etc)."),
        "force": Variable(as_boolean, "As O(sysext_force)."),
        "image_policy": Variable(as_text, "As O(sysext_image_policy)."),
    }
)
VARIABLES = {
    "sysext_images": Variable(
        list_of(_IMAGE),
        "A list of the extensions to install, remove or mask. Others on the host stay, and are merged too. An empty "
        "list merges the sysexts that are there. Each variable C(sysext_images__NAME) adds entries, or changes those "
        "of the same name.",
        keys=_IMAGE,
    ),
    "sysext_state": Variable(
        _MERGE_STATE, "Whether the sysexts are V(merged) or V(unmerged). The first if it is not defined."
    ),
    "sysext_mutable": Variable(
        _mutable,
        "The mutable mode of C(/usr) and C(/opt): V(no), V(auto), V(yes), V(import), V(ephemeral) or "
        "V(ephemeral-import).",
    ),
    "sysext_noexec": Variable(
        as_boolean, "V(true) forbids running programs from C(/usr) and C(/opt) while sysexts are merged."
    ),
    "sysext_force": Variable(as_boolean, "V(true) merges sysexts whose release data does not fit the host."),
    "sysext_image_policy": Variable(
        as_text, "What protection sysext images must have, such as V(root=signed+absent:usr=signed+absent)."
    ),
    "sysext_confext": Variable(
        MERGE, "A mapping with C(state), C(mutable), C(noexec), C(force) and C(image_policy) for confexts.", keys=MERGE
    ),
    "sysext_persist": Variable(as_boolean, "Make systemd bring about the same state at boot.", default=True),
    "sysext_reload": Variable(
        as_boolean,
        "Reload the service manager when an extension asks for it and before units restart, and restart the units "
        "that an extension names in its release file.",
        default=True,
    ),
    "sysext_fail_on_broken": Variable(
        as_boolean, "Fail if an extension on the host is broken, instead of skipping it with a warning.", default=False
    ),
    "sysext_allow_hiding": Variable(
        as_boolean,
        "Merge an extension even if it hides a directory of the host, instead of failing.",
        default=False,
        added="1.1.0",
    ),
    "sysext_restart_units": Variable(
        as_names, "A list of units to restart when any extension comes, goes or changes.", default=[]
    ),
    "sysext_download": Variable(
        as_options,
        "A mapping of the download options of M(imagefleet.linux.sysext_configure), such as C(proxy).",
        default={},
    ),
    "sysext_root": Variable(
        as_text,
        "The directory to treat as the host's root. By default C(sysupdate_root), or else V(/).",
        default="{{ sysupdate_root | default('/', true) }}",
    ),
}
