"""Whether an extension's release data fits a host's."""

from __future__ import annotations

from collections.abc import Mapping

from ..._formats.versions import version_from_yaml
from ..definitions.kinds import Kind

_IMAGE_FIELDS = ("IMAGE_ID", "IMAGE_VERSION")
COMPARED_FIELDS = ("ID", "ID_LIKE", "VERSION_ID", "SYSEXT_LEVEL", "CONFEXT_LEVEL", *_IMAGE_FIELDS)


def incompatibility(
    kind: Kind, extension: Mapping[str, str], host: Mapping[str, str], *, scope: str, architecture: str, by_image: bool
) -> str | None:
    """The reason why not, or None. The order of the tests is systemd's, and it matters."""
    if not extension:
        return "its extension-release file is empty"

    scope_key = f"{kind.name.upper()}_SCOPE"
    scopes = extension.get(scope_key, "system portable")
    if scope not in scopes.split():
        return f"it is for {scope_key}={scopes!r}, which does not include {scope!r}"

    if extension.get("ARCHITECTURE") not in (None, "", "_any", architecture):
        return f"it is for ARCHITECTURE={extension['ARCHITECTURE']}, and the host is {architecture}"

    if not extension.get("ID"):
        return f"its extension-release file has no ID; set ID={host.get('ID')} or ID=_any"
    for key in _IMAGE_FIELDS if by_image else ():
        if extension.get(key) and host.get(key) and extension[key] != host[key]:
            return _mismatch(extension, host, key)
    if extension["ID"] == "_any":
        return None
    if extension["ID"] not in (host.get("ID"), *host.get("ID_LIKE", "").split()):
        return _mismatch(extension, host, "ID") + (f" and ID_LIKE={host['ID_LIKE']}" if host.get("ID_LIKE") else "")

    level_key = f"{kind.name.upper()}_LEVEL"
    if extension.get(level_key) and host.get(level_key):
        return None if extension[level_key] == host[level_key] else _mismatch(extension, host, level_key)
    if not host.get("VERSION_ID") or extension.get("VERSION_ID") == host["VERSION_ID"]:
        return None
    reason = _mismatch(extension, host, "VERSION_ID")
    if extension.get(level_key):
        reason += f"; its {level_key}={extension[level_key]} does not count, as the host has no level"
    return reason


def release_changes(given: Mapping[str, object]) -> dict[str, str]:
    """The compared fields of a mapping from a playbook, whose keys may be in lower case."""
    changes = {str(key).upper(): value for key, value in given.items()}
    return {key: _field(key, changes[key]) for key in COMPARED_FIELDS if key in changes}


def _field(key: str, value: object) -> str:
    words = value if isinstance(value, list) else [] if value is None else [value]
    return " ".join(version_from_yaml(word, f"next_os_release.{key}") for word in words)


def _mismatch(extension: Mapping[str, str], host: Mapping[str, str], key: str) -> str:
    ours = f"{key}={extension[key]}" if extension.get(key) else f"no {key}"
    return f"it has {ours}, and the host has {key}={host.get(key, '')}"
