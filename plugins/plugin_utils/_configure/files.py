"""The keys, images and files that a task names as files on the controller."""

from __future__ import annotations

import base64
import json
from collections.abc import Iterable
from typing import Any

from ...module_utils._errors import ErrorCode, FleetError
from ...module_utils._formats.openpgp import merge_keys, require_key
from ...module_utils._sysext.state.fingerprint import file_hash
from .._ansible import Ansible
from .._ansible_templates import render_template
from .._controller_files import controller_file, project_directories

_SOURCES = ("content", "src", "template")
# The files travel with the module's options, in every run.
_LARGEST_FILE = 8 << 20


def prepare(ansible: Ansible, arguments: dict[str, Any], extensions: object) -> list[Any]:
    """Puts what the controller's files hold into the options. Returns the `images` among those of `extensions`."""
    if keys := arguments.get("signing_keys"):
        arguments["signing_keys"] = [armoured_keys(ansible, keys if isinstance(keys, list) else [keys])]
    if not isinstance(extensions, dict) or not isinstance(images := extensions.get("images"), list):
        return []
    images = extensions["images"] = [_with_data(ansible, with_checksum(ansible, image)) for image in images]
    return images


def upload(ansible: Ansible, images: list[Any], indexes: Iterable[str]) -> None:
    for index in map(int, indexes):
        with controller_file(ansible, str(images[index]["src"])) as path:
            images[index]["uploaded"] = ansible.upload(path, f"image-{index}")


def armoured_keys(ansible: Ansible, keys: list[Any]) -> str:
    """Parsing them here also keeps a secret key, given by mistake, from ever reaching a host."""
    sources = {}
    for number, key in enumerate(map(str, keys), 1):
        if "-----BEGIN PGP" in key:
            sources[f"entry {number} of the keys"] = key.encode()
            continue
        with controller_file(ansible, key) as path, open(path, "rb") as file:
            sources[key] = file.read()
    if empty := [origin for origin, data in sources.items() if not data]:
        raise FleetError(
            ErrorCode.INVALID_KEYRING, f"{empty[0]} is empty", hint="Export the public key with gpg --export."
        )
    keyring = merge_keys(sources)
    require_key(keyring, " or ".join(sources))
    body = base64.encodebytes(keyring).decode()
    return f"-----BEGIN PGP PUBLIC KEY BLOCK-----\n\n{body}-----END PGP PUBLIC KEY BLOCK-----\n"


def with_checksum(ansible: Ansible, image: Any) -> Any:
    if not isinstance(image, dict) or not image.get("src") or image.get("state") == "absent":
        return image
    with controller_file(ansible, str(image["src"])) as path:
        checksum = file_hash(path)
    stated = str(image.get("checksum") or checksum).strip().lower().removeprefix("sha256:")
    if stated != checksum:
        raise FleetError(ErrorCode.CHECKSUM_MISMATCH, f"{image['src']} has the SHA-256 {checksum}, not {stated}")
    return {**image, "checksum": checksum}


def _with_data(ansible: Ansible, image: Any) -> Any:
    if not isinstance(image, dict) or not isinstance(image.get("files"), list):
        return image
    files = []
    for entry in () if image.get("state") == "absent" else image["files"]:
        if not isinstance(entry, dict):
            raise FleetError(ErrorCode.INVALID_OPTION, f"an item in the files of {image.get('name')} is no mapping")
        data = _data(ansible, entry, f"in the files of {image.get('name')}, {entry.get('dest')}")
        rest = {key: value for key, value in entry.items() if key not in _SOURCES}
        files.append({**rest, "data": base64.b64encode(data).decode()})
    return {**image, "files": files}


def _data(ansible: Ansible, entry: dict[str, Any], title: str) -> bytes:
    if len(given := [key for key in _SOURCES if entry.get(key) is not None]) != 1:
        problem = f"has both {given[0]} and {given[1]}" if given else "needs one of content, src and template"
        raise FleetError(ErrorCode.INVALID_OPTION, f"{title} {problem}")
    value = entry[given[0]]
    if given == ["src"]:
        with controller_file(ansible, str(value)) as path, open(path, "rb") as file:
            data = file.read(_LARGEST_FILE + 1)
    elif given == ["template"]:
        data = render_template(ansible, str(value), project_directories(ansible.variables)).encode()
    elif isinstance(value, (bool, float)):
        raise FleetError(ErrorCode.INVALID_OPTION, f"{title} has a content that YAML has not kept as text; quote it")
    else:
        data = (json.dumps(value) if isinstance(value, (dict, list)) else str(value)).encode()
    if len(data) > _LARGEST_FILE:
        problem = f"{title} is larger than the limit of {_LARGEST_FILE >> 20} MiB"
        raise FleetError(ErrorCode.LIMIT_EXCEEDED, problem, hint="Put it into an image, and give that as url or src.")
    return data
