"""The manual's execution environment, as far as it can be built without a container engine and a registry."""

import json
import os
import shutil
import sys

import yaml

from support.docs_pages import saved_files
from support.fleet import running
from support.services.daemons import SERVICES
from support.systemd import debian_tree, tree_command
from support.tools import CHECKOUT, require, run

BUILDER = SERVICES / "builder/bin"


def build_context(directory):
    definition = saved_files(CHECKOUT / "docs/projects.md")["execution-environment.yml"]
    (directory / "execution-environment.yml").write_text(definition)
    run("ansible-galaxy", "collection", "build", "--output-path", directory, CHECKOUT)
    run(BUILDER / "ansible-builder", "create", "--output-filename=Containerfile", cwd=directory)
    return directory / "context"


def install_collections(context, target):
    """As the Containerfile's stage `galaxy` does, which has the tarball in /collections."""
    steps = (context / "Containerfile").read_text()
    assert steps.index("COPY _build/collections /collections") < steps.index("ansible-galaxy collection install")
    (wanted,) = yaml.safe_load((context / "_build/requirements.yml").read_text())["collections"]
    environment = {**os.environ, "ANSIBLE_COLLECTIONS_PATH": str(target)}
    run("ansible-galaxy", "collection", "install", "--offline", f"{context}/_build{wanted['name']}", env=environment)


def resolve(context, collections):
    """The system packages and the file of Python requirements, by the context's own script."""
    system, python = context / "bindep.txt", context / "requirements.txt"
    script = (BUILDER / "python", context / "_build/scripts/introspect.py", "introspect", collections)
    run(*script, f"--write-bindep={system}", f"--write-pip={python}")
    listed = run(BUILDER / "bindep", "--list_all", "newline", "--file", system, check=False)
    return sorted(listed.stdout.split()), python


def test_a_rollout_runs_from_the_resolved_requirements_in_a_clean_root(tmp_path, fleet):
    require(str(BUILDER / "ansible-builder"))
    context, collections, libraries = build_context(tmp_path), tmp_path / "collections", tmp_path / "libraries"
    install_collections(context, collections)
    packages, requirements = resolve(context, collections)
    assert packages == ["gpg", "gpg-agent", "tzdata"]

    # Python and ansible-core stand for the base image.
    root = debian_tree("execution-environment", "bookworm", ",".join(["python3", *packages]))
    for_root = ("--python-version=3.11", "--only-binary=:all:", "--no-compile", f"--target={libraries}")
    run(sys.executable, "-m", "pip", "install", "--quiet", *for_root, "ansible-core<2.20", "-r", requirements)

    stand_in = shutil.copy(CHECKOUT / "demo/stand_in_reboot.py", tmp_path)
    host = fleet.add(
        "host1",
        ansible_python_interpreter="/usr/bin/python3",
        rollout_reboot_command=f"python3 {stand_in} {{{{ rollout_root }}}}",
        rollout_windows=[{"start": "00:00", "end": "24:00", "timezone": "Europe/Berlin"}],
    )
    command, environment = fleet.command(report_dir=tmp_path / "reports")
    own = {name: value for name, value in environment.items() if name.startswith(("ANSIBLE_", "LC_"))}
    own.update(ANSIBLE_COLLECTIONS_PATH=str(collections), PYTHONPATH=str(libraries), PATH="/usr/sbin:/usr/bin")
    inside = ("python3", "-m", "ansible", "playbook", *command[1:])
    run(*tree_command(root, *inside, share=tmp_path), env={**own, "HOME": str(tmp_path)}, timeout=2000)
    assert running(host) == "2"
    assert json.loads((tmp_path / "reports/latest.json").read_text())["clean"]
