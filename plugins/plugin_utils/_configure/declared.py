"""All that the playbook configure would read for a host, as a rollout takes it."""

from __future__ import annotations

import base64
import copy
import hashlib
import json
import os
import re
from dataclasses import dataclass, field
from typing import Any

from .._ansible import Ansible
from .._role_options import declares_updates, names_extensions, sysext_options, sysupdate_options
from .._role_table import sysext, sysupdate
from .._role_variables import read_variable
from .._variables import invalid
from .additions import with_additions
from .files import prepare

_DIGITS = 12
_OWN_NAMES = ("inventory_hostname", "inventory_hostname_short", "ansible_host")


@dataclass(frozen=True)
class Declared:
    """`options` are those of sysupdate_configure, and `images` the list among them.

    Hosts that differ only by their own names have one `digest`. Those of one `family` differ only in what files hold.
    """

    options: dict[str, Any] = field(repr=False)
    images: list[Any] = field(repr=False)
    digest: str
    family: str
    is_empty: bool


def read_declared(ansible: Ansible, root: str) -> Declared:
    look_up = with_additions(ansible)
    options, extensions = sysupdate_options(look_up), sysext_options(look_up)
    is_empty = not (declares_updates(options) or names_extensions(extensions))
    for name, given in (("sysupdate_root", options.pop("root", root)), ("sysext_root", extensions.pop("root", root))):
        if not is_empty and os.path.normpath(given) != os.path.normpath(root):
            raise invalid(f"{name} is {given}, but the trial is that of {root}", "Give a host one root.")
    options["extensions" if names_extensions(extensions) else "extension_settings"] = extensions
    images = prepare(ansible, options, options.get("extensions"))
    wanted = copy.deepcopy({"updates": _wishes(options, "sysupdate", look_up), "images": images})
    wanted["settings"] = {key: it for key, it in _wishes(extensions, "sysext", look_up).items() if key != "images"}
    files = [entry for image in wanted["images"] for entry in image.get("files", ())]
    contents = [base64.b64decode(entry.pop("data")).decode("latin-1") for entry in files]

    names = {str(name) for key in _OWN_NAMES if (name := ansible.role_variable(key))}
    longest_first = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    own_name = re.compile(rf"(?<![a-z0-9])({longest_first})(?![a-z0-9])", re.IGNORECASE)
    outline, *texts = (
        own_name.sub("\0", text) for text in (json.dumps(wanted, sort_keys=True, default=str), *contents)
    )
    return Declared(options, images, _digest(outline, *texts), _digest(outline), is_empty)


def _wishes(options: dict[str, Any], role: str, look_up: Any) -> dict[str, Any]:
    """Without how things are downloaded, and without what has its default: a playbook has no role's defaults."""
    table = {"sysupdate": sysupdate, "sysext": sysext}[role].VARIABLES
    left_out = {*(read_variable(look_up, f"{role}_download") or ()), "extensions", "extension_settings"}
    defaults = {name.removeprefix(f"{role}_"): row.default for name, row in table.items()}
    return {key: value for key, value in options.items() if key not in left_out and value != defaults.get(key)}


def _digest(outline: str, *contents: str) -> str:
    """It is printed and stored where others can read it, so it is slow enough to be of little use for guessing."""
    text = json.dumps([outline, *contents]).encode()
    return hashlib.pbkdf2_hmac("sha256", text, b"imagefleet", 50_000 if contents else 1).hex()[:_DIGITS]
