"""Tells an ordinary host from an image-based one. It asks with a shell, so that no Python is brought to the former."""

from __future__ import annotations

import shlex

from ...._role_variables import Variables
from ...host.observation import Failure
from ..connection import Connection

UNMANAGED = "it is not image-based: it has no IMAGE_ID and no sysupdate definitions"
_TIMEOUT = 60
# A folder that cannot be read counts as one with definitions in it.
_PROBE = """cd {root} && [ -f usr/lib/os-release -o -f etc/os-release ] || exit 0
for file in usr/lib/os-release etc/os-release; do
  [ ! -L "$file" -o "$PWD" = / ] && grep -qs '^IMAGE_ID=.*[[:alnum:]]' "$file" && exit 0
done
for folder in etc/sysupdate*.d run/sysupdate*.d usr/local/lib/sysupdate*.d usr/lib/sysupdate*.d; do
  [ -e "$folder" -o -L "$folder" ] && [ -n "$(ls -A "$folder/" 2>&1)" ] && exit 0
done
echo unmanaged"""


def is_passed_over(remote: Connection, variables: Variables, root: str) -> bool:
    """In doubt a host is managed, and the survey says what is wrong with it."""
    if not variables["skip_unmanaged"]:
        return False
    options = variables["transfer_options"] or variables.look_up("sysupdate_download") or {}
    is_declared = variables.look_up("sysupdate_transfers") or variables.look_up("sysupdate_components")
    if is_declared or (isinstance(options, dict) and (options.get("transfers") or options.get("definitions"))):
        return False
    answer = remote.shell(_PROBE.format(root=shlex.quote(root)), _TIMEOUT)
    return not isinstance(answer, Failure) and answer.stdout.strip() == b"unmanaged"
