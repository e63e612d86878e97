"""The keys and images that a task names as files on the controller."""

from __future__ import annotations

import base64
from typing import Any

from ...module_utils._errors import ErrorCode, FleetError
from ...module_utils._formats.openpgp import merge_keys, require_key
from ...module_utils._sysext.state.fingerprint import file_hash
from .._ansible import Ansible
from .._controller_files import controller_file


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
