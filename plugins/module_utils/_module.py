"""The bridge between AnsibleModule and the rest of the code."""

from __future__ import annotations

import gc
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from . import _compile_once  # noqa: F401  # pylint: disable=unused-import
from ._errors import FleetError, as_fleet_error
from ._formats.urls import passwords_in
from ._system.files.lock import DEFAULT_LOCK_TIMEOUT
from ._system.files.root import Root
from ._system.machine import CommandResult, Machine
from ._values import plain

if TYPE_CHECKING:
    from ansible.module_utils.basic import AnsibleModule

ROOT_OPTION: dict[str, Any] = {"root": {"type": "path", "default": "/"}}
LOCK_OPTION: dict[str, Any] = {"lock_timeout": {"type": "int", "default": DEFAULT_LOCK_TIMEOUT}}


def run_module(module: AnsibleModule, work: Callable[[Machine], object]) -> None:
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
    module.no_log_values.update(passwords_in(module.params))
    try:
        root = Root(module.params.get("root") or "/")
        result = plain(work(Machine(root=root, run=run, warn=warn)))
    except (FleetError, OSError) as caught:
        error = as_fleet_error(caught)
        module.no_log_values.update(passwords_in(str(error)))
        module.fail_json(msg=plain(str(error)), error=error.code.value)
    else:
        if not module._diff:
            result.pop("diff", None)
        module.no_log_values.update(passwords_in(result))
        module.exit_json(**result)
