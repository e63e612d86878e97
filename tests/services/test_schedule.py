"""The guide docs/nightly.md, through ansible-runner as AWX does it, and through the commands of its unit."""

import csv
import json
import os
import re
import shlex
import shutil
import time

import ansible_runner
import pytest
import yaml

from support.docs_pages import blocks_of, saved_files
from support.fleet import reboot, unreachable
from support.nightly import Channel, NightlyFleet, history
from support.tools import CHECKOUT, require, run

GUIDE = CHECKOUT / "docs/nightly.md"
KIOSKS = ["kiosk1", "kiosk2", "kiosk3"]
# While the file `stall` is there, the check of version 2 does not end, and says so.
STALLS = (
    "cd {{ rollout_root }}; while grep -q IMAGE_VERSION=2 usr/lib/os-release && test -e stall; "
    "do touch stalled; sleep 1; done"
)


class Project:
    """The guide's files, with its folders below the test's own, and a second for its day."""

    def __init__(self, directory, repository):
        self.directory, self.state = directory, directory / "state"
        self.fleet, self.channel = NightlyFleet(directory, repository), Channel(repository, "stable")
        self.channel.bring_out("1", "2")
        time.sleep(2)
        play = {"project/rollout.yml": saved_files(CHECKOUT / "docs/projects.md")["rollout.yml"]}
        for name, text in {**saved_files(GUIDE), **play}.items():
            (directory / name).parent.mkdir(parents=True, exist_ok=True)
            (directory / name).write_text(self.localized(text))

    def localized(self, text):
        text = text.replace("/var/lib/fleet", str(self.state)).replace("/srv/fleet", str(self.directory))
        return text.replace("86400", "1").replace("=ansible-playbook", f"={shutil.which('ansible-playbook')}")

    def night(self, off):
        """Writes the inventory, and returns the environment."""
        environment = self.fleet.command()[1]
        inventory = yaml.safe_load((self.directory / "inventory.yml").read_text())
        hosts = inventory["all"]["hosts"]
        hosts[off].update(unreachable(self.directory))
        inventory["all"]["children"] = {"kiosks": {"hosts": dict.fromkeys(set(KIOSKS) & set(hosts))}}
        (self.directory / "inventory/hosts.yml").write_text(yaml.safe_dump(inventory, sort_keys=False))
        return environment

    def job(self, command, *, off, **options):
        flags = self.localized(command).partition("imagefleet.linux.rollout ")[2]
        return ansible_runner.run(
            private_data_dir=str(self.directory),
            playbook="rollout.yml",
            cmdline=flags,
            envvars=self.night(off),
            quiet=True,
            suppress_env_files=True,
            **options,
        )

    def read(self, name):
        return self.fleet.read(f"state/{name}")


@pytest.fixture
def project(tmp_path, repository):
    return Project(tmp_path, repository)


def test_a_workflow_plans_is_cancelled_and_finishes_over_three_nights(project):
    fleet = project.fleet
    plan, keep = next([command for command, _ in one.session()] for one in blocks_of(GUIDE) if "--check" in one.text)
    fleet.join("web1", project.channel)
    checks = [{"name": "api", "command": STALLS, "timeout": 1200}]
    stalling = fleet.join("web2", project.channel, efi_variables=True, rollout_health_checks=checks)
    for name in KIOSKS:
        fleet.join(name, project.channel)
    debian = fleet.join_ordinary("debian")
    before = {name: host.snapshot() for name, host in {**fleet.hosts, "debian": debian}.items()}

    job = project.job(plan, off="kiosk1")
    assert job.status == "successful", job.stdout.read()
    assert {name: host.snapshot() for name, host in fleet.hosts.items()}.items() <= before.items()
    planned = project.read("plan.json")
    assert [wave["hosts"] for wave in planned["waves"]] == [["web1"], ["web2"], ["kiosk2"], ["kiosk3"]]
    shutil.copy(project.state / "plan.json", project.state / "approved.json")

    project.channel.bring_out("3")
    stalling.write("/stall")
    try:
        job = project.job(keep, off="kiosk2", cancel_callback=stalling.path("/stalled").exists)
    finally:
        stalling.path("/stall").unlink()
    report = project.read("reports/latest.json")
    assert (job.status, report["finished"], report["clean"]) == ("canceled", None, False), job.stdout.read()
    assert [report["hosts"][name]["outcome"] for name in ("web1", "web2", "kiosk2")] == ["updated", None, "deferred"]
    # As its guard would.
    assert reboot(stalling) == "1"

    job = project.job(keep, off="kiosk3")
    assert job.status == "successful", job.stdout.read()
    report = project.read("reports/latest.json")
    assert {name: host["outcome"] for name, host in report["hosts"].items()} == {
        "web1": "already_current",
        "web2": "updated",
        "kiosk1": "deferred",
        "kiosk2": "updated",
        "kiosk3": "deferred",
        "debian": "unmanaged",
    }
    assert fleet.running() == {"web1": "2", "web2": "2", "kiosk1": "1", "kiosk2": "2", "kiosk3": "1"}
    assert "nothing for it" in report["hosts"]["kiosk1"]["reason"] and report["approved_plan"] == planned["id"]
    assert (debian.snapshot(), fleet.hosts["kiosk1"].snapshot()) == (before["debian"], before["kiosk1"])
    (stats,) = (event["event_data"] for event in job.events if event["event"] == "playbook_on_stats")
    assert stats["artifact_data"]["rollout"]["clean"] is False
    verdicts, (first, second) = history(stalling)
    assert verdicts == [("1", "2", "unknown"), ("1", "2", "good")] and second["run"] == report["id"]
    assert "no verdict yet" not in first["reason"]
    assert json.loads((project.state / f"reports/{first['run']}.json").read_text())["finished"] is None


def test_the_unit_prunes_rolls_out_and_writes_the_status(project):
    require("systemd-analyze")
    units = [project.directory / f"fleet-rollout.{kind}" for kind in ("service", "timer")]
    verified = run("systemd-analyze", "verify", *units)
    assert "fleet-rollout" not in verified.stdout + verified.stderr
    for name in ("web1", "kiosk1"):
        project.fleet.join(name, project.channel)
    lines = re.findall(r"(?m)^(\w+)=-?(.*)", units[0].read_text())
    settings = (word.split("=") for key, value in lines if key == "Environment" for word in value.split())
    commands = {key: shlex.split(value) for key, value in lines if key.startswith("Exec")}
    environment = {**project.night(off="kiosk1"), **dict(settings)}

    def status_of(key, *more):
        return run(*commands[key], *more, env=environment, cwd=project.directory, check=False, timeout=1200).returncode

    reports = project.state / "reports"
    assert status_of("ExecStart") == status_of("ExecStopPost") == 0
    with open(project.state / "status.csv", newline="") as file:
        rows = [(row["name"], row["state"], row["running_version"]) for row in csv.DictReader(file)]
    assert rows == [("web1", "fine", "2"), ("kiosk1", "unreachable", "")]

    (reports / f"{project.read('reports/latest.json')['id']}-logs/web1.log").parent.mkdir()
    for path in reports.iterdir():
        os.utime(path, (0, time.time() - 92 * 86400))
    (reports / "20270301T010000Z-rollout-3fa9.json").touch()
    assert status_of("ExecStartPre") == 0
    assert sorted(os.listdir(reports)) == ["20270301T010000Z-rollout-3fa9.json", "latest.html", "latest.json"]

    assert status_of("ExecStart", "-e", "rollout_fail_on_deferred=true") == 2
    assert status_of("ExecStart", "-e", "rollout_approved_plan=") == 2
    assert status_of("ExecStart", "-e", "imagefleet_hosts=wbe") == 1
    (project.directory / "inventory/hosts.yml").write_text("all: [")
    assert status_of("ExecStart") == 1
