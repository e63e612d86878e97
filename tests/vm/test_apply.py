import json

from support.vm.rollouts import play

UNIT = "/etc/systemd/system/ssh.service.d/stop.conf"


def site(*files):
    files = [{"dest": "/etc/app.conf", "content": "port=80\n"}, *files]
    return [{"name": "site", "kind": "confext", "restart_units": ["ssh.service"], "files": files}]


def test_a_confext_that_stops_sshd_is_taken_back_by_the_host(guest):
    boot = guest.boot_id()
    guest.playbook("imagefleet.linux.apply", sysext_images=site())
    (line,) = json.loads((guest.directory / "rollout-reports/latest.json").read_text())["hosts"]
    assert (line["outcome"], line["guard"], guest.boot_id()) == ("updated", "run", boot)
    assert guest.run("systemctl is-active imagefleet-guard.timer", check=False).stdout.strip() == "inactive"

    stop = {"dest": UNIT, "content": "[Service]\nType=oneshot\nRestart=no\nExecStart=\nExecStart=/bin/true\n"}
    guest.disconnect()
    line = play(guest, "apply", fails=True, sysext_images=site(stop), rollout_guard_deadline=60)
    assert (line["outcome"], line["verdict"]) == ("rolled_back", "bad"), line
    assert "its guard took it back" in line["reason"]
    assert guest.boot_id() != boot
    assert guest.output(f"cat /etc/app.conf; ls -A /var/lib/confexts; test ! -e {UNIT}").split() == ["port=80", "site"]
