"""Whether a disk's key is sealed to PCR 12, into which the kernel's stub measures a guard of credentials."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator

from ..._errors import FleetError
from ..._system.boot.pcrlock import POLICY
from ..._system.files.root import Root

_PCR = 12
_LUKS_JSON_OFFSET, _LUKS_JSON_SIZE = 4096, 4 << 20
_IN_CRYPTTAB = re.compile(rb"^[^#\n]*tpm2-pcrs=[^,\s]*\b(12|kernel-config)\b", re.MULTILINE)


def against_credentials(root: Root) -> str:
    """What holds the register, or cannot be read. Empty if nothing does."""
    try:
        cause = next(_holders(root), "")
    except (FleetError, OSError, ValueError, LookupError, TypeError, AttributeError) as error:
        return f"it cannot be told whether a disk is sealed to PCR {_PCR}, which credentials change: {error}"
    return cause and f"{cause} PCR {_PCR}, which credentials change"


def _holders(root: Root) -> Iterator[str]:
    policy = root.read(POLICY)
    if policy is not None and any(entry["pcr"] == _PCR for entry in json.loads(policy)["pcrValues"] or ()):
        yield f"the TPM policy in {POLICY} holds"
    if _IN_CRYPTTAB.search(root.read("/etc/crypttab") or b""):
        yield "/etc/crypttab names"
    for volume in root.names("/sys/block"):
        is_luks = (root.read(f"/sys/block/{volume}/dm/uuid") or b"").startswith(b"CRYPT-LUKS2")
        for device in root.names(f"/sys/block/{volume}/slaves") if is_luks else ():
            with open(root.resolve(f"/dev/{device}"), "rb") as file:
                file.seek(_LUKS_JSON_OFFSET)
                tokens = json.loads(file.read(_LUKS_JSON_SIZE).partition(b"\0")[0])["tokens"].values()
            if any(_PCR in (*token.get("tpm2-pcrs", ()), *token.get("tpm2_pubkey_pcrs", ())) for token in tokens):
                yield f"the key of /dev/{device} is sealed to"
            if any(token["type"] == "clevis" for token in tokens):
                yield f"Clevis may have sealed the key of /dev/{device} to"
