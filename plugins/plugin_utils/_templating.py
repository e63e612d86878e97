"""What the Jinja filters and tests share."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping

from ansible.errors import AnsibleFilterError
from jinja2 import Undefined

from ..module_utils._errors import ErrorCode, FleetError
from ..module_utils._formats.versions import compare_versions, version_from_yaml, version_key


def for_templates(name: str, function: Callable[..., object]) -> Callable[..., object]:
    """Makes `function` fail the way Ansible expects of a filter or test."""

    def call(*arguments: object, **options: object) -> object:
        try:
            return function(*map(_defined, arguments), **options)
        except FleetError as error:
            raise AnsibleFilterError(f"imagefleet.linux.{name}: {error}") from None

    return call


def compare_values(version: object, other: object) -> int:
    return compare_versions(version_from_yaml(version, "the input"), version_from_yaml(other, "the other version"))


def sort_by_version(items: object, attribute: str | None) -> list[object]:
    """Oldest first. Equal spellings keep a fixed order."""
    if isinstance(items, (str, bytes)) or not isinstance(items, Iterable):
        raise FleetError(ErrorCode.INVALID_OPTION, f"the input {items!r} is not a list")

    def key(item: object) -> tuple[object, str]:
        if attribute is not None:
            if not isinstance(item, Mapping) or attribute not in item:
                raise FleetError(ErrorCode.INVALID_OPTION, f"an item has no key {attribute}")
            item = item[attribute]
        version = version_from_yaml(_defined(item), "an item")
        return version_key(version), version

    return sorted(items, key=key)


def _defined(value: object) -> object:
    """Before ansible-core 2.19 an undefined variable gets this far, and only it knows its name."""
    if isinstance(value, Undefined):
        value._fail_with_undefined_error()
    return value
