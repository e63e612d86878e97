"""The relay as an operator uses it, through a real sshd that forwards nothing, to hosts with no route out."""

import contextlib
import hashlib
import random
import re
import subprocess

import pytest

from support import publishing
from support.ansible import playbook_command, run_playbook
from support.bare_host import MINIMAL_PYTHON, BareHost
from support.docs_pages import saved_files
from support.extensions import make_image
from support.features import Vendor
from support.fleet import STAND_IN, Fleet, kill_tree, make_bootable
from support.host import MIB, Host, foobar_content, foobar_release
from support.interpreters import ansible_programs, find_python, library, oldest_ansible
from support.relay import fetched, slot_host
from support.servers import Nginx
from support.tools import CHECKOUT, thorough

SOURCES = "imagefleet_relay_sources"
TRANSFER = "imagefleet.linux.sysupdate_transfer"


def task(name, **options):
    return [{"hosts": "all", "gather_facts": False, "tasks": [{name: options}]}]


def test_a_rollout_reaches_hosts_with_no_route_and_asks_the_origin_once(tmp_path, repository, origin, site):
    repository.url = f"{origin.url}private/"
    fleet = Fleet(tmp_path, repository)
    fleet.publish("2")
    variables = {SOURCES: [repository.url], "sysupdate_download": {"bearer_token": "t0ken"}}
    fleet.add("shop", **site.variables(), **variables)
    fleet.add("ship", **site.variables(by_jump_host=True), **variables)
    assert site.run(f"bash -c ': </dev/tcp/127.0.0.1/{origin.port}'", check=False).returncode == 1

    assert fleet.run().outcomes == {"shop": "updated", "ship": "updated"}
    assert fleet.hosts["ship"].disk.read("foobarOS_2", 20_000) == foobar_content("root", "2")
    assert fetched(origin) == {path.name: path.stat().st_size for path in repository.path.glob("foobarOS_2*")}
    assert not site.leftovers()


@pytest.mark.parametrize(
    ("fault", "name", "pipelining"),
    [
        ("kill", "os_2.raw.gz", "0"),
        pytest.param("cut", "os_2.raw.gz", "1", marks=thorough),
        pytest.param("cut", "os_2.raw", "0", marks=thorough),
        pytest.param("kill", "os_2.raw", "1", marks=thorough),
    ],
)
def test_a_cut_line_or_a_killed_controller_costs_little(
    tmp_path, repository, origin, site, host, fault, name, pipelining
):
    image = random.Random(1).randbytes(24 * MIB)
    repository.publish({name: image})
    slot_host(host, f"{origin.url}slow/", name.replace("2", "@v"), 25)
    run = tmp_path, task(TRANSFER, root=host.root), {"shop": {**site.variables(), SOURCES: [origin.url]}}
    command, environment = playbook_command(*run, env={"ANSIBLE_PIPELINING": pipelining})
    before = host.snapshot().keys()

    with subprocess.Popen(command, env=environment, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL) as first:
        site.after(12 * MIB, site.cut if fault == "cut" else lambda: kill_tree(first.pid))
    assert first.returncode != 0 and host.disk.labels() == ["os_1", "_empty"]
    assert not site.leftovers()

    run_playbook(*run, env={"ANSIBLE_PIPELINING": pipelining})
    assert host.disk.read("os_2", len(image)) == image
    # Ansible sends the module twice, and SSH may have had 2 MiB under way.
    assert site.sent < len(image) + 4 * MIB
    # The origin also counts what it has put into the socket of a controller that is gone.
    assert len(image) <= fetched(origin)[name] < len(image) + 4 * MIB
    assert not [path for path in host.snapshot().keys() - before if host.path(path).is_file()]


def test_a_host_cannot_name_the_sources_in_its_facts(tmp_path, origin, host):
    slot_host(host, origin.url, "os_@v.raw", 1)
    play = task(TRANSFER, root=host.root)
    play[0]["tasks"].insert(0, {"set_fact": {"{{ fact }}": [origin.url], "cacheable": True}})
    facts = {"shop": SOURCES, "ship": "sysext_images__more", "plant": "rollout_transfer_options"}
    hosts = {name: {"imagefleet_relay": "controller", "fact": fact} for name, fact in facts.items()}
    said = run_playbook(tmp_path, play, hosts, fails=True).stdout
    assert all(f"{fact} is among the host's facts" in said for fact in facts.values()) and not origin.requests()


@thorough
def test_configure_brings_features_and_images_and_no_secret(tmp_path, repository, origin, site, host):
    image = make_image(tmp_path / "tools.raw", "tools").read_bytes()
    repository.publish({"proxy_1.raw": b"the feature", "tools.raw": image})
    source = {"type": "url-file", "path": f"{origin.url}private/?key=s3cret", "match_pattern": "proxy_@v.raw"}
    target = {"type": "regular-file", "path": "/var/lib/features", "match_pattern": "proxy_@v.raw"}
    declared = {"url": f"{origin.url}private/tools.raw", "checksum": f"sha256:{hashlib.sha256(image).hexdigest()}"}
    variables = {
        **site.variables(),
        **{f"{role}_root": host.root for role in ("sysupdate", "sysext")},
        **{f"{role}_download": {"bearer_token": "t0ken"} for role in ("sysupdate", "sysext")},
        "sysupdate_transfers": [
            {"name": "proxy", "kind": "feature"},
            {"name": "50-proxy", "features": ["proxy"], "source": source, "target": target},
        ],
        "sysupdate_features": {"proxy": True},
        "sysext_images": [{"name": "tools", **declared}],
        "sysext_state": "unmerged",
    }
    newest = ansible_programs(find_python(11)) / "ansible-playbook"
    keep = {"ANSIBLE_KEEP_REMOTE_FILES": "1", "ANSIBLE_PIPELINING": "0"}
    run_playbook(tmp_path, "imagefleet.linux.configure", {"shop": variables}, env=keep, program=newest)
    assert host.path("/var/lib/features/proxy_1.raw").read_bytes() == b"the feature"
    assert host.path("/var/lib/extensions/tools.raw").read_bytes() == image
    modules = list(tmp_path.glob("ansible-tmp/*/AnsiballZ*"))
    assert modules and all(b"proxy_@v.raw" in module.read_bytes() for module in modules)
    for path in [*modules, *filter(lambda path: path.is_file(), host.root.rglob("*"))]:
        assert b"t0ken" not in path.read_bytes() and b"s3cret" not in path.read_bytes(), path


@thorough
def test_every_playbook_is_relayed_and_stepping_stones_too(tmp_path, repository, signer, origin, site):
    repository.url = f"{origin.url}private/"
    fleet = Fleet(tmp_path, repository)
    fleet.program = oldest_ansible() / "ansible-playbook"
    for version in "23":
        fleet.publish(version)
    patterns = ["foobarOS_@v.efi", "foobarOS_@v_@u.root.xz", "foobarOS_@v_@u.verity.xz"]
    publishing.Site(repository.path, signer, patterns=patterns).publish(stepping_stones=["2"])
    host = fleet.add("shop", **site.variables(), sysupdate_download={"bearer_token": "t0ken"})
    assert f'{SOURCES}: ["{repository.url}"]' in fleet.run(fails=True).hosts["shop"]["reason"]
    assert not origin.requests()

    fleet.inventory["shop"][SOURCES] = [repository.url]
    assert re.search(r"^shop .* 3\b", fleet.run("status").stdout, re.MULTILINE)
    assert fleet.run("stage").outcomes == {"shop": "staged"}
    rollout = fleet.run("rollout", "-vvv")
    assert fleet.running() == {"shop": "3"} and "t0ken" not in rollout.stdout + rollout.stderr
    assert host.disk.labels()[2:] == ["foobarOS_3", "foobarOS_2"]
    fleet.run("rollback")
    assert fleet.running() == {"shop": "2"} and not site.leftovers()
    assert all(size <= (repository.path / name).stat().st_size for name, size in fetched(origin).items())


@thorough
def test_apply_is_relayed_alone_and_along_with_a_version(tmp_path, repository, origin, site):
    repository.url = f"{origin.url}private/"
    fleet = Fleet(tmp_path, repository)
    tokens = {f"{role}_download": {"bearer_token": "t0ken"} for role in ("sysupdate", "sysext")}
    host = fleet.add("shop", **site.variables(), **tokens, **{SOURCES: [repository.url]}, rollout_guard="none")
    host.write("/usr/lib/systemd/system/systemd-sysext.service", "[Service]\nExecStart=systemd-sysext refresh\n")
    vendor = Vendor(host, repository, tmp_path)
    for name in ("devel", "debug"):
        vendor.feature(name, "1", "2", release="ID=_any\n")
    image = vendor.image("tools", release="ID=_any\n")
    fleet.inventory["shop"].update(sysupdate_features=["devel"], sysext_images=[image])

    applied = fleet.run("apply", "-vvv")
    assert applied.outcomes == {"shop": "updated"} and "t0ken" not in applied.stdout + applied.stderr
    assert site.run(f"cd {host.root}/usr/share && cat devel tools").stdout == "11"

    fleet.publish("2")
    reboot = f"umount --lazy {host.root}/usr; {STAND_IN} {host.root}"
    fleet.inventory["shop"].update(sysupdate_features=["devel", "debug"], rollout_reboot_command=reboot)
    assert fleet.run(apply=True).outcomes == {"shop": "updated"}
    assert {"debug_2.raw", "devel_2.raw", "tools.raw"} <= set(host.names("/var/lib/extensions"))
    assert all(size == (repository.path / name).stat().st_size for name, size in fetched(origin).items())
    assert not site.leftovers()


@thorough
def test_one_machine_of_a_site_mirrors_for_the_others_as_the_manual_shows(tmp_path, repository, origin, site):
    repository.publish(foobar_release("1") | foobar_release("2"))
    served = tmp_path / "www"
    served.mkdir()
    with contextlib.closing(site.inside(Nginx, served)) as mirror:
        places = {
            "https://updates.example.com/foobarOS/": origin.url,
            "http://gateway.example.com/": mirror.url,
            "/srv/www": str(served),
            "/etc/release.asc": str(repository.signer.keyring),
        }
        for name, text in saved_files(CHECKOUT / "docs/relay.md").items():
            for shown, real in places.items():
                text = text.replace(shown, real)
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(text)
        press = Host(tmp_path / "press", keyring=repository.signer.keyring).install_foobar(origin.url)
        (tmp_path / "group_vars/plant.yml").rename(tmp_path / "host_vars/press.yml")
        reached = {name: value for name, value in site.variables().items() if name != "imagefleet_relay"}
        hosts = {"gateway": reached, "press": {**reached, "sysupdate_root": make_bootable(press).root}}
        run_playbook(tmp_path, tmp_path / "mirror.yml", hosts)
        asked = len(origin.requests())
        run_playbook(
            tmp_path, "imagefleet.linux.stage", hosts, "--limit", "press", "-e", "rollout_reboot_command=false"
        )
    assert press.disk.read(4, 20_000) == foobar_content("root", "2") and len(origin.requests()) == asked
    assert fetched(origin) == {path.name: path.stat().st_size for path in repository.path.glob("foobarOS_*")}


@thorough
@pytest.mark.parametrize("hardship", ["no-python", "sudo-wants-a-terminal", "paramiko"])
def test_hard_hosts_are_relayed_too(tmp_path, repository, origin, hardship):
    image = random.Random(1).randbytes(3 * MIB)
    repository.publish({"os_2.raw": image})
    variables = {"imagefleet_relay": "controller", "imagefleet_relay_cache": tmp_path / "cache", SOURCES: [origin.url]}
    options = {}
    kind = {"packages": MINIMAL_PYTHON, "has_sftp": True} if hardship != "no-python" else {}
    with contextlib.closing(BareHost(tmp_path / "bare", keyring=repository.signer.keyring, **kind)) as host:
        slot_host(host, f"{origin.url}private/", "os_@v.raw", 4)
        if hardship == "sudo-wants-a-terminal":
            host.write("/etc/sudoers", "Defaults requiretty\n" + host.path("/etc/sudoers").read_text())
            variables |= {"ansible_user": "admin", "ansible_become": True, "ansible_pipelining": False}
        if hardship == "paramiko":
            variables |= {"ansible_connection": "paramiko_ssh", "ansible_paramiko_host_key_checking": False}
            env = {"PYTHONPATH": str(library(oldest_ansible(), "paramiko")), "HOME": str(tmp_path)}
            options = {"program": oldest_ansible() / "ansible-playbook", "env": env}
        play = task(TRANSFER, bearer_token="t0ken")
        host.play([{**play[0], "roles": ["imagefleet.linux.runtime"]}], variables=variables, **options)
        assert host.disk.read("os_2", len(image)) == image
        assert not [name for name in host.files() if "relay" in name or "ansible-tmp" in name]
