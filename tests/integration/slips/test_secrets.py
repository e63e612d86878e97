"""A marked secret in every place where one can go must show in no output, report, log or file that others can read."""

import json
import stat

import pytest

from support.ansible import run_module
from support.fleet import Fleet, running
from support.interpreters import ansible_programs, find_python
from support.tools import thorough

MARK = "MARKED"
CORES = {
    "oldest": lambda: ansible_programs(find_python(10, 12), "2.17"),
    "newest": lambda: ansible_programs(find_python(11)),
}
# Where python-systemd is installed, Ansible's modules log through it.
JOURNAL = """
import os, types
def send(MESSAGE, **fields):
    with open(os.environ["JOURNAL"], "a") as file:
        print(MESSAGE, fields, file=file)
journal, daemon = types.SimpleNamespace(send=send, sendv=send), types.SimpleNamespace(booted=lambda: True)
"""


def marked(url):
    return f"{url.replace('://', f'://me:{MARK}-password@')}?token={MARK}-token"


def transfer(url):
    source = {"type": "url-file", "path": url, "match_pattern": "foobarOS_@v.efi"}
    return {"name": "50-copy", "source": source, "target": {"path": "/srv"}}


@pytest.mark.parametrize(
    ("module", "options"),
    [
        (
            "sysupdate_info",
            {"mirrors": [{"url": marked("http://127.0.0.1:1/")}], "proxy": f"me:{MARK}@a:1", "ofline": 1},
        ),
        ("sysupdate_info", {"url_pasword": MARK, "mirrors": marked("http://127.0.0.1:1/")}),
        (
            "sysupdate_info",
            {"mirrors": [{"url": f"me:{MARK}@127.0.0.1:1"}, {"url": f"http://me:a/{MARK}@127.0.0.1:1"}]},
        ),
        ("sysupdate_configure", {"transfers": [{**transfer(f"http://{MARK}@127.0.0.1:1/"), "url_password": MARK * 2}]}),
        (
            "rollout_check",
            {"request": {"action": "finalise", "checks": [{"command": f"false {MARK}"}]}, "component": "missing"},
        ),
    ],
)
def test_a_module_that_fails_returns_and_logs_none(tmp_path, host, module, options):
    (tmp_path / "systemd.py").write_text(JOURNAL)
    journal = tmp_path / "journal"
    prefix = ("sh", "-c", f'PYTHONPATH="$PYTHONPATH:{tmp_path}" JOURNAL={journal} exec "$@"', "-")
    result = run_module(module, fails=True, root=host.root, prefix=prefix, **options)
    assert MARK not in json.dumps(result)
    # Options that Ansible refuses are never logged.
    assert journal.exists() == ("error" in result)
    assert not journal.exists() or MARK not in journal.read_text()


def test_public_data_comes_back_as_it_is(host, repository):
    link = "https://bugs.example.org/new?product=Some%20OS"
    host.write("/usr/lib/os-release", f'ID=some\nBUG_REPORT_URL="{link}"\nSUPPORT_URL=ssh://help@example.org/?key=OS\n')
    facts = run_module("os_release_facts", root=host.root)["ansible_facts"]["os_release"]
    assert (facts["bug_report_url"], facts["support_url"]) == (link, "ssh://help@example.org/?key=OS")

    repository.publish({"foobarOS_2024.1.efi": b""})
    host.write("/usr/lib/sysupdate.d/log.feature", f"[Feature]\nDocumentation={link.replace('%', '%%')}\n")
    source = {"Type": "url-file", "Path": repository.url, "MatchPattern": "foobarOS_@v.efi"}
    host.define("copy", source=source, target={"Path": "/srv"})
    info = run_module("sysupdate_info", root=host.root, url_username="me", url_password="2024")
    assert info["candidate"] == "2024.1" and link in str(info["features"]["log"]["documentation"])


@pytest.mark.parametrize("core", CORES)
@pytest.mark.parametrize(
    "playbook",
    ["configure", "rollout", *(pytest.param(name, marks=thorough) for name in ("status", "stage", "rollback"))],
)
def test_no_playbook_shows_one(tmp_path, repository, playbook, core):
    """It succeeds on one host and fails on the other."""
    fleet, url = Fleet(tmp_path / "fleet", repository), marked(repository.url)
    fleet.program = CORES[core]() / "ansible-playbook"
    download = {
        "url_username": "me",
        "url_password": f"{MARK}-option",
        "download_retries": 0,
        "mirrors": [{"url": url.replace("?", "gone/?")}, {"url": f"{repository.url}gone", "bearer_token": MARK * 2}],
    }
    proxy = {"proxy": f"me:{MARK}-proxy@{repository.url.removeprefix('http://').rstrip('/')}"}
    image = {"name": "gone", "url": url.replace("?", "gone.raw?"), "checksum": "0" * 64}
    fleet.publish("2")
    add = fleet.add_updated if playbook == "rollback" else fleet.add
    good = add("good", sysupdate_download=download, sysupdate_transfers=[{**transfer(url), "component": "copy"}])
    bad = add("bad", sysupdate_download={**download, **proxy}, sysext_download=proxy, sysext_images=[image])
    for path in (path for host in (good, bad) for path in host.path("/usr/lib/sysupdate.d").iterdir()):
        path.write_text(path.read_text().replace(repository.url, url))
        path.chmod(0o600)
    if playbook == "rollout":
        # The error quotes the line.
        bad.write("/etc/sysupdate.d/slip.transfer", f"[Source]\nType={url}\n").chmod(0o600)
    fleet.inventory["good"]["rollout_health_checks"] = [{"url": url}, {"command": f"true {MARK}-command"}]
    for variables in fleet.inventory.values():
        variables["rollout_webhook"] = {"url": url.replace("?", f"{MARK}-hook?"), "token": f"{MARK}-bearer"}
    # A rollback downloads nothing, so there it is this check that fails.
    fleet.inventory["bad"]["rollout_health_checks"] = [{"url": url.replace("?", "gone?")}]

    run = fleet.run(playbook, "-vvv", "--diff", fails=playbook != "status", max_failures=1, waves=["100%"])

    assert (run.recap["good"]["failed"], run.recap["bad"]["failed"]) == (0, playbook != "status")
    assert running(good) == ("2" if playbook == "rollout" else "1")
    assert playbook != "configure" or ("+Path=http://me:********@" in run.stdout and "gone.raw" in run.stdout)
    assert [line for line in (run.stdout + run.stderr).splitlines() if MARK in line] == []
    readable = [path for path in fleet.directory.rglob("*") if path.is_file() and path.stat().st_mode & stat.S_IROTH]
    reports = list(fleet.directory.glob("rollout-reports/*"))
    assert bool(reports) == (playbook not in ("configure", "status"))
    assert [path.name for path in readable + reports if MARK.encode() in path.read_bytes()] == ["inventory.yml"]
