"""A relayed update, against scp of the payload and an update from that file. Both use one sshd and one playbook."""

from __future__ import annotations

import argparse
import contextlib
import os
import shutil
import tempfile
from pathlib import Path

import images
from parts import PAYLOADS, Rows, judged, payload
from rig import SERVED, Rig, Timing, chunks_of, digest_of, typical

from support.ansible import playbook_command
from support.site import Site

_TARGET = 1.3


def table(rig: Rig, options: argparse.Namespace) -> Rows:
    yield "payload", "scp", "update from the file", "relayed update", "relayed / both", "controller's peak memory"
    digest = digest_of(chunks_of(payload("raw")))
    with tempfile.TemporaryDirectory() as directory, contextlib.closing(Site(f"{directory}/site")) as site:
        for suffix in options.payloads:
            rig.publish(suffix, payload(suffix))
            runs = [_one_run(rig, site, suffix, digest) for _run in range(options.runs)]
            copy, local, relayed = map(typical, zip(*runs))
            seconds = (f"{one.seconds:.1f} s" for one in (copy, local, relayed))
            ratio = judged(relayed.seconds / (copy.seconds + local.seconds), _TARGET, ".2f")
            yield PAYLOADS[suffix][0], *seconds, ratio, f"{relayed.megabytes:.0f} MB"


def _one_run(rig: Rig, site: Site, folder: str, digest: str) -> tuple[Timing, Timing, Timing]:
    """The controller starts with an empty cache, so its own download counts."""
    copied, cache = rig.work / "copied", rig.work / "cache"
    copied.mkdir()
    # ssh starts inside the site's network, as the line that counts bytes would slow both sides down.
    ssh = rig.work / "ssh"
    ssh.write_text(f'#!/bin/sh\nexec nsenter --net={site.network} ssh -p 22 "$@"\n')
    ssh.chmod(0o755)
    variables = {**site.variables(), "ansible_ssh_executable": ssh, "imagefleet_relay_cache": cache}

    def update(more: dict[str, object], **download: object) -> Timing:
        rig.reset(folder)
        task = {"imagefleet.linux.sysupdate_transfer": {"root": rig.host.root, **download}}
        play = {"hosts": "all", "gather_facts": False, "tasks": [task]}
        command, environment = playbook_command(rig.work, [play], {"host": variables | more})
        timing = rig.timed(*command, release=None, env=environment)
        rig.check_slot(images.GIB, digest)
        return timing

    files = [SERVED / folder / "os_2.img", *Path(SERVED, folder).glob("SHA256SUMS*")]
    files += Path(SERVED, folder).glob("releases*")
    os.sync()
    copy = rig.timed("scp", "-S", ssh, *site.ssh_options(), *files, f"site:{copied}", release=None)
    local = update({"imagefleet_relay": "none"}, mirrors=[{"url": copied}], mirror_fallback=False)
    shutil.rmtree(copied)
    relayed = update({"imagefleet_relay_sources": [rig.nginx.url]})
    shutil.rmtree(cache)
    return copy, local, relayed
