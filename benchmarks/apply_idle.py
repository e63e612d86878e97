"""`apply` on a fleet that matches its variables, against `rollout --check` on the same hosts.

The hosts are scratch roots on this machine, so their work counts too. Each has a key, a feature and a confext of files.
"""

import contextlib
import resource
import statistics
import tempfile
from pathlib import Path

from parts import judged

from support.extensions import mounts_below
from support.features import Vendor
from support.fleet import Fleet
from support.repository import Repository, Signer
from support.tools import run

HOSTS, ROUNDS, TARGET = 10, 3, 1.2


def cpu_of(fleet, *command):
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    fleet.run(*command)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def apply_table(hosts=HOSTS, rounds=ROUNDS):
    yield f"{hosts} hosts that match", "`rollout --check`", "`apply`", "ratio"
    with contextlib.ExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        stack.callback(lambda: [run("umount", "--lazy", directory / one) for one in reversed(mounts_below(directory))])
        signer = stack.enter_context(contextlib.closing(Signer()))
        fleet = Fleet(directory, stack.enter_context(contextlib.closing(Repository(directory / "repository", signer))))
        (directory / "release.gpg").write_bytes(signer.keyring.read_bytes())
        site = {"name": "site", "kind": "confext", "files": [{"dest": "/etc/app.conf", "content": "port=80"}]}
        declared = {"sysupdate_keys": ["release.gpg"], "sysupdate_features": ["devel"], "sysext_images": [site]}
        for number in range(hosts):
            Vendor(fleet.add(f"node{number}", **declared), fleet.repository, directory).feature("devel")
        fleet.run("configure")
        pairs = [(cpu_of(fleet, "rollout", "--check"), cpu_of(fleet, "apply")) for _ in range(rounds)]
    check, apply = (statistics.median(column) / hosts for column in zip(*pairs))
    yield (
        "CPU for each host, its own included",
        f"{check:.2f} s",
        f"{apply:.2f} s",
        judged(apply / check, TARGET, ".2f"),
    )
