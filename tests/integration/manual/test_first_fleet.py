"""Follows docs/first-fleet.md from its top as a new user would: every file is saved, and every command is typed.

The user has an empty home, and no collection installed. The hosts are chroots with no key and no definition. What
stands in for the real thing is the connection, the reboot, the disk (an image file) and the places of the web server.
"""

import json
import os
import shutil
import tempfile
from pathlib import Path

import pytest
import yaml

from support.ansible import cached_bytecode
from support.docs_host import STAND_IN_REBOOT, chroot_host, connection_to, example_release, localize
from support.docs_pages import blocks_of, unprinted
from support.fleet import kernels, running
from support.host import foobar_content, foobar_uuid
from support.repository import COMPRESSORS
from support.tools import CHECKOUT, run


class User:
    """A shell that keeps its working directory from one command to the next."""

    def __init__(self, home, server, hosts):
        self.home, self.server, self.directory = home, server, CHECKOUT
        self.environment = {
            **{name: value for name, value in os.environ.items() if not name.startswith(("ANSIBLE_", "GNUPG"))},
            **connection_to(hosts / "{host}/root"),
            **cached_bytecode(),
            "HOME": str(home),
            "LC_ALL": "C.UTF-8",
            "ANSIBLE_TRANSPORT": "scene",
            "ANSIBLE_PIPELINING": "1",
            "ANSIBLE_PYTHON_INTERPRETER": "/usr/bin/python3",
            "ANSIBLE_REMOTE_TMP": "~/.ansible/tmp",
        }

    def save(self, name, text):
        (self.directory / name).write_text(self._localize(text))

    def type(self, command):
        """Returns what the terminal shows."""
        if command.startswith("ansible-playbook"):
            command += f" -e '{json.dumps({'rollout_reboot_command': STAND_IN_REBOOT})}'"
        script = f"exec 2>&1\n{self._localize(command)}\npwd"
        *lines, directory = run("bash", "-ec", script, cwd=self.directory, env=self.environment).stdout.splitlines()
        self.directory = Path(directory)
        print(f"$ {command}", *lines, sep="\n")
        return "\n".join(lines)

    def _localize(self, text):
        return localize(text, self.server).replace("/srv/www", str(self.server.path))


@pytest.fixture
def user(tmp_path, repository):
    # The path of gpg-agent's socket has a short limit, which pytest's directories can pass.
    with tempfile.TemporaryDirectory(prefix="home-") as home:
        user = User(Path(home), repository, tmp_path)
        yield user
        run("gpgconf", "--kill", "all", env=user.environment)


def test_the_guide_takes_two_new_hosts_to_version_2_as_the_readme_shows(tmp_path, mount, repository, user):
    hosts = [chroot_host(tmp_path / name, mount, "unused") for name in ("web1", "web2")]
    for host in hosts:
        shutil.rmtree(host.path("/usr/lib/sysupdate.d"))
    (user.home / "build").mkdir()
    for name, content in example_release("2").items():
        (user.home / "build" / name).write_bytes(COMPRESSORS.get(Path(name).suffix, bytes)(content))
    (repository.path / "health").write_text("ok")

    wrong, printed = [], {}
    for block in blocks_of(CHECKOUT / "docs/first-fleet.md"):
        if block.marker.startswith("file "):
            user.save(block.marker.removeprefix("file "), block.text)
        elif block.language == "sh":
            user.type(block.text.strip())
        elif block.language == "console":
            for command, shown in block.session():
                printed[command] = user.type(command)
                wrong += unprinted(shown, printed[command])
        else:
            assert block.marker.startswith("skip, ") and yaml.safe_load(block.text)
    readme_run = next(block for block in blocks_of(CHECKOUT / "README.md") if block.language == "console")
    ((command, shown),) = readme_run.session()
    assert wrong + unprinted(shown, printed[command]) == []

    for host in hosts:
        assert running(host) == "2"
        assert kernels(host) == ["foobarOS_1.efi", "foobarOS_2.efi"]
        assert host.disk.labels() == ["foobarOS_1_verity", "foobarOS_2_verity", "foobarOS_1", "foobarOS_2"]
        assert host.disk.read("foobarOS_2", 20_000) == foobar_content("root", "2")
        assert host.disk.partition("foobarOS_2")["uuid"].lower() == str(foobar_uuid("root", "2"))
        assert "ProtectVersion=%A" in host.path("/etc/sysupdate.d/60-root.transfer").read_text()
    assert repository.requests.count(("GET", "/health")) >= len(hosts)
    reports = user.home / "fleet/rollout-reports"
    assert "web2" in (reports / "latest.html").read_text()
    # The guide says that web1 goes first, and that a host without a guard is updated all the same.
    reported = json.loads((reports / "latest.json").read_text())["hosts"]
    assert [(host["name"], host["canary"], host["guard"]) for host in reported] == [
        ("web1", True, None),
        ("web2", False, None),
    ]
