"""The manual's tasks for HAProxy, under load."""

import tempfile

import yaml

from support.docs_pages import saved_files
from support.services.daemons import SERVICES
from support.services.haproxy import Balancer
from support.tools import CHECKOUT, COLLECTIONS, run

FILES = saved_files(CHECKOUT / "docs/services.md")


def roll_out(fleet, *, drain=True, bad=None):
    fleet.add("web1"), fleet.add("web2")
    fleet.inventory["lb1"] = {}
    (fleet.directory / "tasks").mkdir()
    # The path of a socket must be short.
    with tempfile.TemporaryDirectory() as directory, Balancer(directory, fleet.hosts) as balancer:
        for name in ("tasks/haproxy-drain.yml", "tasks/haproxy-undrain.yml"):
            (fleet.directory / name).write_text(FILES[name].replace("/run/haproxy/admin.sock", str(balancer.socket)))
        for name, application in balancer.applications.items():
            values = yaml.safe_load(
                FILES["group_vars/web.yml"].replace("localhost:8080", f"127.0.0.1:{application.port}")
            )
            values.update(rollout_reboot_command=application.reboot_command)
            values.update(rollout_health_retries=2, rollout_health_delay=1)
            fleet.inventory[name].update({key: value for key, value in values.items() if drain or "drain" not in key})
            application.bad = bad
        command, environment = fleet.command()
        environment["ANSIBLE_COLLECTIONS_PATH"] = f"{COLLECTIONS}:{SERVICES}"
        process = run(*command, "--limit=web*", env=environment, cwd=fleet.directory, check=False, timeout=2000)
    print(f"answered {dict(balancer.answers)}, lost {dict(balancer.lost)}")
    return process.stdout, balancer


def test_a_good_rollout_loses_no_request(fleet):
    printed, balancer = roll_out(fleet)
    assert "Clean. 2 updated." in printed, printed
    assert not balancer.lost and set(balancer.answers) == {"1", "2"}


def test_a_bad_rollout_and_its_way_back_lose_no_request(fleet):
    printed, balancer = roll_out(fleet, bad="2")
    assert "1 rolled back, 1 not attempted." in printed, printed
    assert not balancer.lost and set(balancer.answers) == {"1"}


def test_the_same_rollout_without_the_drain_loses_some(fleet):
    printed, balancer = roll_out(fleet, drain=False)
    assert "Clean. 2 updated." in printed, printed
    assert balancer.lost
