"""The bridge between AnsibleModule and the rest of the code."""

from __future__ import annotations

import gc
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from ansible.module_utils.basic import AnsibleModule

from . import _compile_once  # noqa: F401  # pylint: disable=unused-import
from ._errors import FleetError, as_fleet_error
from ._formats.urls import passwords_in
from ._system.files.lock import DEFAULT_LOCK_TIMEOUT
from ._system.files.root import Root
from ._system.machine import CommandResult, Machine
from ._values import plain

ROOT_OPTION: dict[str, Any] = {"root": {"type": "path", "default": "/"}}
LOCK_OPTION: dict[str, Any] = {"lock_timeout": {"type": "int", "default": DEFAULT_LOCK_TIMEOUT}}

_SECRET_KEYS = ("url_password", "bearer_token", "proxy", "passphrase")
_URL_KEYS = ("url", "path", "replaces")


class Module(AnsibleModule):  # type: ignore[misc]
    """Ansible logs the options, and returns them if one is wrong, before a module can say which parts are secret.

    Those that are `unlogged` may hold secrets that nothing marks, as a command can.
    """

    def __init__(self, *, unlogged: Collection[str] = (), **arguments: Any) -> None:
        self._unlogged, self._has_valid_options = unlogged, False
        super().__init__(**arguments)
        self._has_valid_options = True

    def log(self, msg: str, log_args: Mapping[str, str] | None = None) -> None:
        if log_args:
            log_args = {name: str(value) for name, value in self._shown_options().items()}
            msg = " ".join(["Invoked with", *(f"{name}={value}" for name, value in log_args.items())])
        super().log(msg, log_args)

    def exit_json(self, **result: Any) -> None:
        super().exit_json(**result, invocation={"module_args": self._shown_options()})

    def fail_json(self, msg: str, **result: Any) -> None:
        shown = self._shown_options()
        # The wrong option may be a secret one whose name is misspelt.
        result["invocation"] = {"module_args": shown if self._has_valid_options else {}}
        self.no_log_values.update(passwords_in(msg))
        super().fail_json(msg=msg, **result)

    def _shown_options(self) -> dict[str, Any]:
        # Ansible may fail before it has read any.
        options = getattr(self, "params", {})
        self.no_log_values.update(_secrets_in(options))
        shown = {name: value for name, value in options.items() if name not in self._unlogged}
        return dict(_masked(shown, sorted(filter(None, map(str, self.no_log_values)), key=len, reverse=True)))


def _masked(value: Any, secrets: Sequence[str]) -> Any:
    """Ansible's own function for this is deprecated in its newest releases."""
    if isinstance(value, Mapping):
        return {key: _masked(item, secrets) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [_masked(item, secrets) for item in value]
    if value is None or isinstance(value, bool):
        return value
    text = str(value)
    for secret in secrets:
        text = text.replace(secret, "********")
    return value if text == str(value) else text


def _secrets_in(value: object, key: object = None) -> set[str]:
    """Also where no argument spec marks them, and in a URL that lacks its scheme."""
    if isinstance(value, dict):
        return {secret for name, item in value.items() for secret in _secrets_in(item, name)}
    if isinstance(value, list):
        return {secret for item in value for secret in _secrets_in(item, key)}
    if not value or not isinstance(value, str):
        return set()
    if key in _SECRET_KEYS:
        return {value}
    return passwords_in(f"://{value}" if key in _URL_KEYS and "://" not in value and value[0] != "/" else value)


def run_module(module: Module, work: Callable[[Machine], object]) -> None:
    """Calls `work` and exits with the fields of its result. A `diff` among them is kept only in diff mode."""

    def run(argv: Sequence[str], stdin: bytes | None = None) -> CommandResult:
        status, stdout, stderr = module.run_command(
            list(argv),
            data=stdin,
            binary_data=True,
            encoding=None,
            expand_user_and_vars=False,
            handle_exceptions=False,
            environ_update={"LC_ALL": "C"},
        )
        return CommandResult(status, stdout, stderr.decode(errors="replace"))

    warned = set()

    def warn(text: str) -> None:
        if text not in warned:
            warned.add(text)
            module.no_log_values.update(passwords_in(text))
            module.warn(plain(text))

    # What exists so far is code. Searching it for garbage, above all at the exit, only costs time.
    gc.freeze()
    gc.enable()
    try:
        root = Root(module.params.get("root") or "/")
        result = plain(work(Machine(root=root, run=run, warn=warn)))
    except (FleetError, OSError) as caught:
        error = as_fleet_error(caught)
        module.fail_json(msg=plain(str(error)), error=error.code.value)
    else:
        if not module._diff:
            result.pop("diff", None)
        module.no_log_values.update(passwords_in(result))
        module.exit_json(**result)
