"""The first import of each module, since an old Python cannot even load the others.

Each module also has a comment for Mitogen, which runs a file as Python only if it finds an absolute import in its text.
"""

from __future__ import annotations

import json
import sys


def require_python(oldest: tuple[int, int] = (3, 9)) -> None:
    if sys.version_info < oldest:
        needed, found = (".".join(map(str, version[:2])) for version in (oldest, sys.version_info))
        message = (
            f"this module needs Python {needed} or later, and {sys.executable} is {found}. Name a newer one in "
            "ansible_python_interpreter, or pin none and run the role imagefleet.linux.runtime first."
        )
        # An AnsibleModule would first judge and log the options, of which nothing is known yet.
        sys.stdout.write(json.dumps({"failed": True, "msg": message, "error": "missing_program"}))
        raise SystemExit(1)
