"""Variables that add to another, such as sysupdate_features__gpu. Ansible itself replaces a variable whole."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from ...module_utils._formats.text import parse_boolean
from .._ansible import Ansible
from .._role_variables import TABLE, LookUp
from .._variables import invalid, is_empty

SEPARATOR = "__"


def with_additions(ansible: Ansible) -> LookUp:
    """They count in the order of their names, so the last one has the last word on a feature or an image."""

    def look_up(name: str) -> Any:
        value = ansible.role_variable(name)
        others = [one for one in ansible.variables if one.startswith(name + SEPARATOR)] if name in _ADDERS else []
        for other in sorted(others):
            if not is_empty(addition := ansible.role_variable(other)):
                read = TABLE[name].read
                value = _ADDERS[name](None if is_empty(value) else read(value, name), read(addition, other), other)
        return value

    return look_up


def _features(base: Any, addition: Any, name: str) -> Any:
    """A list stays a list of all that is on."""
    switches = addition if isinstance(addition, Mapping) else dict.fromkeys(addition, True)
    if not isinstance(base, list):
        return {**(base or {}), **switches}
    states = {**dict.fromkeys(base, True), **{key: parse_boolean(str(value)) for key, value in switches.items()}}
    if unclear := [key for key, state in states.items() if state is None]:
        raise invalid(f"in {name}, the feature {unclear[0]} is set to {switches[unclear[0]]!r}, not to true or false")
    return [key for key, state in states.items() if state]


def _component_features(base: Any, addition: Any, name: str) -> Any:
    base = base or {}
    return {**base, **{key: _features(base.get(key), one, name) for key, one in addition.items()}}


def _images(base: Any, addition: Any, name: str) -> Any:
    """An entry takes the place of an earlier one of its name. One with no source or kind keeps those of that."""
    images = list(base or ())
    for entry in addition:
        named = [one for one in images if one["name"] == entry["name"]]
        same = [one for one in named if _kind(one) == entry.get("kind", _kind(one))]
        if len(same) > 1:
            raise invalid(f"in {name}, {entry['name']} may be the sysext or the confext", "Give its kind.")
        if same:
            has_source = not entry.keys().isdisjoint(("url", "src", "files"))
            images[images.index(same[0])] = {**({"kind": _kind(same[0])} if has_source else same[0]), **entry}
        else:
            images.append(entry)
    return images


def _kind(image: Mapping[str, Any]) -> str:
    return str(image.get("kind", "sysext"))


_ADDERS: dict[str, Callable[[Any, Any, str], Any]] = {
    "sysupdate_features": _features,
    "sysupdate_component_features": _component_features,
    "sysext_images": _images,
}
