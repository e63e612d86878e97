"""Runs the fleet's playbooks on a guest, and has the guest's own tools say where it stands afterwards."""

import json
import re

from support.vm.images import GOOD, INSTALLED

SHORT_DEADLINE = {"rollout_guard_deadline": 60}
# systemd-boot 257 cannot count the tries of a kernel with profiles. Outside a rollout, that risk must be named.
PLAIN_UPDATE = {"version": GOOD, "tolerate": ["no_fallback"]}


def play(guest, name, *, fails=False, **variables):
    """Returns the guest's line of the report."""
    process = guest.playbook(f"imagefleet.linux.{name}", fails=fails, **variables)
    (line,) = json.loads((guest.directory / "rollout-reports/latest.json").read_text())["hosts"]
    if not fails:
        assert line["warnings"] == []
        assert_no_warning(process)
    return line


def assert_no_warning(process):
    assert "WARNING" not in process.stdout + process.stderr, process.stdout + process.stderr


def status(guest):
    """The guest's row of the status playbook's table, by heading."""
    process = guest.playbook("imagefleet.linux.status")
    assert_no_warning(process)
    headings, row = re.findall(r"^(?:HOST|guest)  +\w.*$", process.stdout, re.MULTILINE)
    return dict(zip(re.split(r"  +", headings.strip()), re.split(r"  +", row.strip())))


def saved_log(guest, line):
    return (guest.directory / "rollout-reports" / line["log"]).read_text()


def installed_for_systemd(guest):
    """The versions that the image's own `systemd-sysupdate list` calls installed. It may call none incomplete."""
    # systemd checks the manifest's signature with gpg.
    options = "--no-legend" if guest.image.has_python else "--no-legend --verify=no"
    # Release 257 cannot find the disk under a merged /usr, even one that systemd merged, so it is shown the plain one.
    unmerge = "test ! -e /usr/.systemd-sysext || umount --lazy /usr"
    script = f"{unmerge}; SYSTEMD_UTF8=1 PATH=$PATH:/usr/lib/systemd systemd-sysupdate {options} list"
    table = guest.run(f"unshare --mount sh -ec '{script}'").stdout
    assert "incomplete" not in table, table
    # The columns are a sign, the version, and a tick each for installed and available.
    return sorted(re.findall(r"^. (\d) ✓ ", table, re.MULTILINE))


def assert_runs(guest, version):
    """That version's main profile runs, from its own /usr and the root partition, and no unit has failed."""
    assert guest.version() == version
    assert guest.image.release(version).usr_hash in guest.output("dmsetup table usr")
    assert guest.loader_variable("StubProfile") == "0"
    assert guest.output("findmnt -no FSTYPE /") == "ext4"
    state = guest.output("systemctl is-system-running --wait; systemctl --failed --no-legend")
    assert state == "running", state


def assert_settled(guest, version, *, installed):
    """The version runs and boots next, nothing of the trial is left, and systemd sees the same versions."""
    assert_runs(guest, version)
    (default,) = (entry for entry in json.loads(guest.output("bootctl list --json=short")) if entry.get("isDefault"))
    assert default["path"].endswith(f"/fleetOS_{version}_x86-64.efi") and default.get("profile", 0) == 0, default
    assert "imagefleet" not in guest.output("systemctl list-units --no-legend --state=active")
    assert guest.output("find /etc/systemd $(bootctl -x) -name '*imagefleet-guard*' ! -name '*.log'") == ""
    assert installed_for_systemd(guest) == installed
    guest.disk.assert_sound()


def assert_updated(guest, line):
    assert (line["outcome"], line["from_version"], line["running_version"]) == ("updated", INSTALLED, GOOD), line
    assert_settled(guest, GOOD, installed=[INSTALLED, GOOD])


def assert_back_for_good(guest, line, version, *, previous=INSTALLED):
    assert (line["outcome"], line["running_version"]) == ("rolled_back", previous), line
    assert_settled(guest, previous, installed=[previous, version])
    (entry,) = (name for name in guest.entries() if name.startswith(f"fleetOS_{version}"))
    assert "+0" in entry, "the entry must have no tries left"


def assert_the_guard_brought_it_back(guest, line, release):
    assert_back_for_good(guest, line, release.version)
    assert "imagefleet-guard" in saved_log(guest, line)
    # The boot before this one was the new version's main profile, and nobody reached it.
    journal = guest.output("journalctl --boot=-1")
    assert release.usr_hash in journal and "Accepted publickey" not in journal
