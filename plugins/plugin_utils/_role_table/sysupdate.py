"""The rows of the role sysupdate."""

from __future__ import annotations

from collections.abc import Mapping

from ...module_utils._formats.text import parse_boolean
from ...module_utils._system.boot.options import LoaderOptions, LoaderType
from .._variables import (
    Keys,
    Variable,
    as_boolean,
    as_list,
    as_mapping,
    as_names,
    as_options,
    as_text,
    list_of,
    one_of,
    parsed,
    some_of,
)

SUMMARY = "Make a host's signing keys, definitions and features match its variables"
ADDED = "1.0.0"
DESCRIPTION = (
    "Fetches the features that are on for the version that the host runs, removes those that are off, and merges them "
    "where they are extensions. It never moves the OS to another version.",
    "It registers C(sysupdate_result), with the return values of M(imagefleet.linux.sysupdate_configure).",
)


def _features(value: object, name: str) -> object:
    value = parsed(value, name)
    is_mapping = isinstance(value, Mapping) or (isinstance(value, str) and "=" in value)
    return as_mapping(value, name) if is_mapping else as_names(value, name)


def _component_features(value: object, name: str) -> dict[str, object]:
    return {key: _features(one, f"{name}.{key}") for key, one in as_options(value, name).items()}


def _boolean_or_names(value: object, name: str) -> object:
    return as_names(value, name) if parse_boolean(str(value).strip()) is None else as_boolean(value, name)


def _keys(value: object, name: str) -> list[str]:
    # The header of an armoured key may hold a comma.
    is_one_key = isinstance(value, str) and "-----BEGIN PGP" in value and not value.lstrip().startswith("[")
    return [as_text(key, f"an item of {name}") for key in ([value] if is_one_key else as_list(value, name))]


_BOOT_LOADER = Keys(
    {
        "type": Variable(one_of(*LoaderType.choices()), "Which loader starts the host.", required=True),
        "entry": Variable(as_text, "Under GRUB and U-Boot, the name of a version's entry, such as V(os_@v)."),
        "shared_directory": Variable(as_text, "A directory that all versions see, for the record of rollouts."),
        "environment": Variable(as_text, "The path of C(grubenv) or C(fw_env.config), if it is not the usual one."),
        "default_variable": Variable(as_text, "Another name for the loader's variable C(saved_entry)."),
        "next_variable": Variable(as_text, "Another name for the loader's variable C(next_entry)."),
    }
)


def _boot_loader(value: object, name: str) -> dict[str, object]:
    """What the host would refuse is refused before any is asked."""
    keys = _BOOT_LOADER(value, name)
    LoaderOptions.from_params(keys)
    return keys


VARIABLES = {
    "sysupdate_features": Variable(
        _features,
        "A list turns exactly these features on; V([]) turns all off. A mapping of names to booleans touches only "
        "those that it names. Undefined or empty leaves features alone. Each variable C(sysupdate_features__NAME) "
        "adds the features that it lists, or switches those that it maps to booleans.",
    ),
    "sysupdate_component_features": Variable(
        _component_features, "The same for components, as a mapping from the name of the component.", default={}
    ),
    "sysupdate_allow_unknown_features": Variable(
        as_boolean,
        "Accept features that the host does not know, such as one that the next version brings.",
        default=False,
    ),
    "sysupdate_transfers": Variable(
        list_of(as_mapping),
        "A list of definitions to write, each with the options of M(imagefleet.linux.sysupdate_definition). With "
        "C(kind=feature) an entry defines a feature.",
        default=[],
    ),
    "sysupdate_keys": Variable(
        _keys,
        "A list of the public keys to trust. Each is a file on the controller, binary or armoured, or the armoured "
        "text itself. They replace the keyring in C(/etc/systemd). An empty list leaves it alone.",
        default=[],
    ),
    "sysupdate_keep_vendor_keys": Variable(
        as_boolean, "Go on trusting the keyring in C(/usr/lib/systemd) beside O(sysupdate_keys).", default=True
    ),
    "sysupdate_components": Variable(
        as_options,
        "Turns components on and off, as a mapping of names to booleans. One that is off keeps its files, but gets no "
        "update.",
        default={},
        added="1.1.0",
    ),
    "sysupdate_update_components": Variable(
        _boolean_or_names,
        "V(true) updates every component that is on to its newest version, and a list those that it names.",
        default=False,
    ),
    "sysupdate_mask_timers": Variable(
        as_boolean,
        "V(true) stops and masks the timers with which systemd updates and reboots the host, under all their names. "
        "V(false) takes the masks away. Undefined leaves the timers alone.",
        added="1.1.0",
    ),
    "sysupdate_tolerate": Variable(
        some_of("sealed_disk", "no_fallback"),
        "A list of the risks that an update may take. Without V(sealed_disk), a new kernel is refused where the disk "
        "is sealed to the installed ones and nothing renews that. Without V(no_fallback), a kernel is refused that "
        "cannot have a boot counter. Rollouts go by C(rollout_tolerate) instead.",
        default=[],
        added="1.2.0",
    ),
    "sysupdate_merge": Variable(
        as_boolean, "Refresh the merged extensions, once, after all files are in place.", default=True
    ),
    "sysupdate_download": Variable(
        as_options,
        "A mapping of the download options of M(imagefleet.linux.sysupdate_configure), such as C(mirrors), C(proxy) "
        "or C(keyring).",
        default={},
    ),
    "sysupdate_boot_loader": Variable(
        _boot_loader,
        "The host's boot loader, if that is not systemd-boot. The role C(imagefleet.linux.rollout) reads it too.",
        added="1.2.0",
        keys=_BOOT_LOADER,
    ),
    "sysupdate_root": Variable(as_text, "The directory to treat as the host's root file system.", default="/"),
}
