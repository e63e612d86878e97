"""The collection as users get it, on the oldest and the newest Ansible and Python that it supports."""

import os
import re
import tarfile

import pytest

from support.ansible import run_playbook
from support.docs_pages import saved_files
from support.extensions import make_image
from support.fleet import Fleet, events, note, running
from support.host import foobar_content
from support.interpreters import ansible_programs, bare_python, find_python, oldest_ansible
from support.tools import CHECKOUT, COLLECTIONS, require, require_root, run

SHIPPED = {
    "CHANGELOG.md",
    "COPYING",
    "README.md",
    "bindep.txt",
    "docs",
    "meta",
    "playbooks",
    "plugins",
    "requirements.txt",
    "roles",
}
IMPORT_EACH = "import importlib, sys; [importlib.import_module(name) for name in sys.argv[1:]]"


def oldest_python():
    return bare_python(find_python(9, 9))


@pytest.fixture(scope="module")
def tarball(tmp_path_factory):
    directory = tmp_path_factory.mktemp("built")
    run("ansible-galaxy", "collection", "build", "--output-path", directory, CHECKOUT)
    (built,) = directory.iterdir()
    return built


def test_the_tarball_holds_the_collection_and_nothing_else(tarball):
    with tarfile.open(tarball) as archive:
        names = archive.getnames()
    assert {name.split("/")[0] for name in names} == SHIPPED | {"FILES.json", "MANIFEST.json"}
    # That file keeps the keys of a copy of the example out of git.
    assert [name for name in names if "/." in name or "__pycache__" in name] == ["docs/examples/image/.gitignore"]
    sources = [path for part in ("plugins", "roles", "playbooks") for path in CHECKOUT.glob(f"{part}/**/*.*")]
    assert {str(path.relative_to(CHECKOUT)) for path in sources if path.suffix != ".pyc"} <= set(names)


def test_all_host_code_loads_on_the_oldest_python(tmp_path):
    (tmp_path / "ansible").symlink_to(next(oldest_ansible().parent.glob("lib/*/site-packages/ansible")))
    names = [
        "ansible_collections.imagefleet.linux." + ".".join(path.relative_to(CHECKOUT).with_suffix("").parts)
        for part in ("modules", "module_utils")
        for path in CHECKOUT.glob(f"plugins/{part}/**/*.py")
    ]
    assert names
    run(
        oldest_python(), "-c", IMPORT_EACH, *names, env={"PYTHONPATH": f"{tmp_path}:{COLLECTIONS}", "LC_ALL": "C.UTF-8"}
    )


def test_the_tarball_runs_a_fleet_on_the_oldest_ansible_and_python(tmp_path, repository, tarball):
    install_and_run(tmp_path, repository, [tarball], oldest_ansible(), oldest_python())


def test_a_git_repository_runs_a_fleet_on_the_newest_ansible_and_python(tmp_path, repository):
    require("git")
    # A repository of the files as they are now, committed or not.
    origin = tmp_path / "origin.git"
    run("git", "init", "--bare", "--initial-branch=main", origin)
    git = [
        "git",
        f"--git-dir={origin}",
        f"--work-tree={CHECKOUT}",
        "-c",
        "user.name=t",
        "-c",
        "user.email=t@example.com",
    ]
    run(*git, "add", "--all", cwd=CHECKOUT)
    run(*git, "commit", "--no-gpg-sign", "--message", "Everything")
    python = find_python(11)
    requirements = saved_files(CHECKOUT / "docs/own-plays.md")["requirements.yml"]
    (tmp_path / "requirements.yml").write_text(re.sub(r"https://\S+", f"file://{origin}", requirements))
    install_and_run(tmp_path, repository, ["-r", "requirements.yml"], ansible_programs(python), bare_python(python))


def install_and_run(directory, repository, source, programs, host_python):
    require_root()
    installed = {"ANSIBLE_COLLECTIONS_PATH": str(directory / "collections"), "ANSIBLE_HOME": str(directory / "home")}
    run(programs / "ansible-galaxy", "collection", "install", *source, cwd=directory, env={**os.environ, **installed})

    fleet = Fleet(directory, repository)
    fleet.publish("2")
    # Releases of Ansible differ in how they find an import below an include.
    fleet.tasks("imported.yml", note("checked on $IMAGE_VERSION"))
    host = fleet.add(
        "host1",
        ansible_python_interpreter=host_python,
        rollout_version=2,
        rollout_max_down=1,
        rollout_health_checks=[{"tasks": fleet.tasks("check.yml", {"import_tasks": "imported.yml"})}],
        sysupdate_features=["devel"],
        sysext_images=[{"name": "tools", "src": make_image(directory / "tools.raw", "tools")}],
    )
    host.write("/usr/lib/sysupdate.d/devel.feature", "[Feature]\nDescription=Tools\n")
    checks = [
        "ansible_facts.os_release.image_version is imagefleet.linux.version('2~rc1', '>')",
        "['1.10', '1.9'] | imagefleet.linux.newest_version == '1.10'",
        "('ID=a' | imagefleet.linux.from_os_release).id == 'a'",
        "info.features.devel.enabled",
    ]
    tasks = [
        {"imagefleet.linux.os_release_facts": {}},
        {"imagefleet.linux.sysupdate_info": {}, "register": "info"},
        {"assert": {"that": checks}},
    ]
    defaults = {
        "group/imagefleet.linux.all": {"root": host.root},
        "group/imagefleet.linux.download": {"max_bandwidth": "10M"},
    }
    plays = [
        *({"import_playbook": f"imagefleet.linux.{name}"} for name in ("rollout", "configure", "status")),
        {"hosts": "all", "gather_facts": False, "module_defaults": defaults, "tasks": tasks},
    ]
    try:
        process = run_playbook(directory, plays, fleet.inventory, program=programs / "ansible-playbook", env=installed)
        assert host.path("/usr/share/tools").read_text() == "tools"
    finally:
        run("umount", "--lazy", host.path("/usr"), check=False)
    assert "[DEPRECATION WARNING]" not in process.stderr
    assert running(host) == "2"
    assert events(fleet) == ["host1 checked on 1", "host1 checked on 2"]
    assert host.disk.read("foobarOS_2", 20_000) == foobar_content("root", "2")
