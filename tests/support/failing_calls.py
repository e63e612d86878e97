"""Makes one of the calls that change a host fail, or end the process."""

import itertools
import os
import re

from ansible_collections.imagefleet.linux.plugins.module_utils._system.mounts import syscalls

CALLS = ((os, "rename"), (os, "link"), (os, "symlink"), (syscalls, "attach"))


class Killed(BaseException):
    pass


def fail_call(monkeypatch, number, error):
    """Returns a list that is not empty once that call has been made."""
    counter, struck = itertools.count(1), []

    def failing(real):
        def call(*arguments, **options):
            # These two records are hints, and no run fails for want of them.
            if not re.search("receipts|download-", str(arguments)) and next(counter) == number:
                struck.append(real)
                raise error
            return real(*arguments, **options)

        return call

    for owner, name in CALLS:
        monkeypatch.setattr(owner, name, failing(getattr(owner, name)))
    return struck
