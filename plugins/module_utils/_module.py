"""The bridge between AnsibleModule and the rest of the code."""

from __future__ import annotations

import contextlib
import functools
import gc
import traceback
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from ansible.module_utils.basic import AnsibleModule

from . import _compile_once  # noqa: F401  # pylint: disable=unused-import
from ._errors import ErrorCode, FleetError, as_fleet_error
from ._secrets import Secrets
from ._system.boot.options import LoaderOptions
from ._system.files.lock import DEFAULT_LOCK_TIMEOUT
from ._system.files.root import Root
from ._system.machine import CommandResult, Machine
from ._values import plain

ROOT_OPTION: dict[str, Any] = {"root": {"type": "path", "default": "/"}}
LOCK_OPTION: dict[str, Any] = {"lock_timeout": {"type": "int", "default": DEFAULT_LOCK_TIMEOUT}}
# No option: the controller adds it for a relayed host, as Ansible adds arguments of its own.
RELAY_ARGUMENT = "_imagefleet_relay"


class Module(AnsibleModule):  # type: ignore[misc]
    """Masks all that it logs and returns. Ansible's own masking differs by release, and spoils data that is no secret.

    Options that are `unlogged` may hold secrets that nothing marks, as a command can.
    """

    def __init__(self, *, unlogged: Collection[str] = (), **arguments: Any) -> None:
        self._unlogged, self._has_valid_options = unlogged, False
        super().__init__(**arguments)
        self._has_valid_options = True

    def _load_params(self) -> None:
        """Ansible makes ["1.1"] of an unquoted 1.10 where a list is due. Left a number, it can be refused."""
        super()._load_params()
        self.relay_folder: str | None = self.params.pop(RELAY_ARGUMENT, None)
        for name, spec in self.argument_spec.items():
            if spec.get("elements") == "raw" and isinstance(self.params.get(name), float):
                self.params[name] = [self.params[name]]

    @functools.cached_property
    def secrets(self) -> Secrets:
        """First needed when Ansible has checked the options, or has given up on them."""
        marked: set[str] = getattr(self, "no_log_values", set())
        secrets = Secrets(self._options, marked)
        # Before ansible-core 2.22, what is left in this set is replaced anywhere in a result, in versions too.
        marked.clear()
        return secrets

    def log(self, msg: str, log_args: Mapping[str, str] | None = None) -> None:
        if log_args:
            log_args = {name: str(value) for name, value in self._shown_options().items()}
            super().log(" ".join(["Invoked with", *(f"{name}={value}" for name, value in log_args.items())]), log_args)
        else:
            super().log(self.secrets.mask(msg))

    def exit_json(self, **result: Any) -> None:
        super().exit_json(**self.secrets.mask_result(result), invocation={"module_args": self._shown_options()})

    def fail_json(self, msg: str, **result: Any) -> None:
        # The wrong option may be a secret one whose name is misspelt.
        shown = self._shown_options() if self._has_valid_options else {}
        super().fail_json(**self.secrets.mask_result({**result, "msg": msg}), invocation={"module_args": shown})

    @property
    def _options(self) -> dict[str, Any]:
        # Ansible may fail before it has read any.
        return getattr(self, "params", {})

    def _shown_options(self) -> dict[str, Any]:
        shown = {name: value for name, value in self._options.items() if name not in self._unlogged}
        return dict(self.secrets.mask_all(shown))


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
            module.warn(module.secrets.mask(plain(text)))

    # What exists so far is code. Searching it for garbage, above all at the exit, only costs time.
    gc.freeze()
    gc.enable()
    try:
        root = Root(module.params.get("root") or "/")
        loader = module.params.get("boot_loader")
        machine = Machine(root, run, warn, module.check_mode, LoaderOptions.from_params(loader) if loader else None)
        with contextlib.ExitStack() as stack:
            if module.relay_folder:
                from ._system.relay_line import open_line

                machine = replace(machine, relay=stack.enter_context(open_line(module.relay_folder)))
            result = plain(work(machine))
    except (FleetError, OSError) as caught:
        error = as_fleet_error(caught)
    except MemoryError:
        hint = "Free some memory, or raise the limit that ulimit -v sets. A lower max_threads also needs less."
        error = FleetError(ErrorCode.LIMIT_EXCEEDED, "the task has run out of memory", hint=hint)
    except Exception:
        # Ansible would show it with whatever value it quotes.
        raise RuntimeError(module.secrets.mask(traceback.format_exc())) from None
    else:
        if not module._diff:
            result.pop("diff", None)
        return module.exit_json(**result)
    # Not while the exception is being handled, or Ansible would add its causes, unmasked.
    return module.fail_json(msg=plain(str(error)), error=error.code.value)
