"""How far a host's download has come, read from its record while the module that downloads is still running."""

from __future__ import annotations

import contextlib
import json
import re
import shlex
import threading
from collections.abc import Iterator

from ansible.errors import AnsibleError
from ansible.utils.display import Display

from ..module_utils._errors import FleetError
from ..module_utils._system.files.root import STATE_DIRECTORY
from ._ansible import Ansible

# A download that takes longer than this gets its first line.
_FIRST_LOOK = 4


def progress_command(root: str) -> str:
    """This is the record that sysupdate_info reports, read without the cost of a module run for each look."""
    return f'cat "$(ls -t {shlex.quote(root.rstrip("/") + STATE_DIRECTORY)}/download-*.json | head -n 1)"'


def describe_progress(output: str) -> str | None:
    """None if there is no record, or it was caught while it was being written."""
    with contextlib.suppress(ValueError, KeyError, TypeError, AttributeError):
        record = json.loads(output)
        done, total = record.get("bytes_done") or 0, record.get("bytes_total")
        share = f" of {readable_size(total)} ({100 * done // total} %)" if total else ""
        retry = f"; retry {record['retries']} after: {record.get('last_error')}" if record.get("retries") else ""
        return f"{record['name']}: {readable_size(done)}{share}{retry}"
    return None


@contextlib.contextmanager
def showing_progress(ansible: Ansible, root: str, interval: float) -> Iterator[None]:
    """Prints a line every `interval` seconds, for as long as the host downloads. With 0 it prints none."""
    watcher, done = ansible.for_another_thread(), threading.Event()

    def watch() -> None:
        pause = min(interval, _FIRST_LOOK)
        while interval and not done.wait(pause):
            with contextlib.suppress(AnsibleError, FleetError):
                text = describe_progress(watcher.run_script(progress_command(root)).stdout.decode(errors="replace"))
                if text and not done.is_set():
                    say(ansible, text)
                    pause = interval

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        done.set()


def say(ansible: Ansible, text: str) -> None:
    Display().display(plain(f"{ansible.variables['inventory_hostname']}: {text}"))


def plain(text: str) -> str:
    """Text from a host on one line, with nothing in it that a terminal would act on."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]+", " ", text).strip()


def readable_size(size: int | None) -> str:
    if size is None:
        return "unknown"
    for unit, factor in (("GiB", 1 << 30), ("MiB", 1 << 20), ("KiB", 1 << 10)):
        if size >= factor:
            return f"{size / factor:.1f} {unit}"
    return f"{size} B"
