"""Where a runtime goes on a host, when it is run, and what stays. The shell is busybox's, or dash."""

import os
import shlex
import sys
from urllib.parse import urlsplit

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from ansible_collections.imagefleet.linux.plugins.plugin_utils._runtime.provision import (
    Interpreters,
    provide_runtime,
    remove_runtimes,
)
from ansible_collections.imagefleet.linux.plugins.plugin_utils._runtime.settings import read_settings
from support.bare_host import BUSYBOX, CACHE, MINIMAL_PYTHON
from support.tools import missing, run

VAR, ROOT, RUN = "/var/lib/imagefleet-runtime", "/root/.imagefleet-runtime", "/run/imagefleet-runtime"
UNPINNED = Interpreters(None, ["python3"])
# Lets programs run only from the folders that it is given, and then runs the rest of its arguments.
LANDLOCK = """
import ctypes, os, struct, sys
libc, execute, end = ctypes.CDLL(None), 1, sys.argv.index("--")
rules = libc.syscall(444, struct.pack("Q", execute), 8, 0)
for folder in sys.argv[1:end]:
    assert libc.syscall(445, rules, 1, struct.pack("=Qi", execute, os.open(folder, os.O_PATH)), 0) == 0
assert libc.syscall(446, rules, 0) == 0
os.execvp(sys.argv[end + 1], sys.argv[end + 1 :])
"""


@pytest.fixture
def host(bare_host, request):
    return bare_host(getattr(request, "param", BUSYBOX))


@pytest.fixture
def provide(tmp_path, host):
    """With a small archive, whose programs only note that they were started."""

    def provide(script="", *, temporary=False, pinned=None, **variables):
        folder = tmp_path / "small"
        (folder / "bin").mkdir(parents=True, exist_ok=True)
        for name in ("python3", "gpgv"):
            (folder / "bin" / name).write_text(f'#!/bin/sh\necho "$0" >>/tmp/started\n{script}\n')
            (folder / "bin" / name).chmod(0o755)
        run("tar", "-cf", f"{folder}.tar", "--mtime=@0", "-C", folder, "bin")
        given = {"archive": f"{folder}.tar", "cache": str(tmp_path / "cache"), **variables}
        named = {"imagefleet_runtime" + ("" if key == "mode" else f"_{key}"): value for key, value in given.items()}
        host.write("/tmp/started", "").chmod(0o666)
        host.commands.clear()
        interpreters = Interpreters(pinned, UNPINNED.candidates)
        settings = read_settings(named.get, [])
        return provide_runtime(host, settings, interpreters, run_directory=str(tmp_path), is_temporary=temporary)

    return provide


def sent(host):
    return [stdin for _command, stdin in host.commands if stdin]


def paths(host):
    return host.files().keys() - {"tmp/started"}


@pytest.mark.parametrize("host", [BUSYBOX, MINIMAL_PYTHON], indirect=True, ids=["busybox", "dash"])
def test_it_is_sent_once_replaces_the_older_one_and_can_be_removed(host, provide):
    host.write("/var/lib/other", "")
    before = paths(host)
    first = provide()
    assert first.changed and os.path.dirname(first.runtime) == VAR and len(sent(host)) == 1
    # Dropbear refuses a longer command. ssh and become each quote it once more.
    assert max(len(shlex.quote(shlex.quote(command))) for command, _stdin in host.commands) < 8500
    assert not provide().changed and not sent(host)

    second = provide("# newer")
    assert host.runtimes() == [second.runtime] != [first.runtime]

    settings = read_settings({}.get, [])
    assert remove_runtimes(host, settings, UNPINNED, check_mode=True)[0] == host.runtimes() == [second.runtime]
    assert remove_runtimes(host, settings, UNPINNED, check_mode=False)[0] == [second.runtime]
    assert paths(host) == before


@pytest.mark.parametrize(
    ("mounts", "home", "cause"),
    [
        ({"/tmp": "noexec"}, VAR, None),
        ({"/var": "noexec"}, ROOT, "noexec"),
        ({"/var": "size=1M"}, ROOT, "1 MiB free"),
        ({"/var": "nr_inodes=5"}, ROOT, "No space left"),
        ({"/var": "ro", "/root": "ro"}, RUN, "cannot be written to"),
        ({"/var": "mode=775"}, ROOT, "/var is not root's alone"),
        ({"/var": "uid=1000"}, ROOT, "/var is not root's alone"),
    ],
)
def test_a_hard_place_is_passed_over_and_named(host, provide, mounts, home, cause):
    for point, options in mounts.items():
        host.mount("-t", "tmpfs", "-o", f"mode=755,{options}", "tmpfs", point)
    outcome = provide()
    assert host.runtimes() == [outcome.runtime] and os.path.dirname(outcome.runtime) == home
    assert cause in outcome.warnings[0] if cause else not outcome.warnings
    assert home == VAR or not os.listdir(host.path("/var"))
    assert not provide().changed


def test_with_no_place_nothing_is_sent_and_the_way_out_works(host, provide):
    for point in ("/var", "/root", "/run"):
        host.mount("-t", "tmpfs", "-o", "mode=755,noexec", "tmpfs", point)
    before = paths(host)
    with pytest.raises(FleetError, match=r"has no Python.*noexec.*imagefleet_runtime_directory"):
        provide()
    assert paths(host) == before and not sent(host)
    assert provide(directory="/opt/tools/").runtime.startswith("/opt/tools/imagefleet-runtime/")


def test_a_real_security_policy_is_named_before_anything_is_sent(host, provide):
    if run(sys.executable, "-c", LANDLOCK, "/", "--", "true", check=False).returncode:
        missing("the kernel has no Landlock")
    host.path("/opt").mkdir()
    host.wrapper = [sys.executable, "-c", LANDLOCK, "/usr", "/run/host/bin", "/run/host/opt", "--"]
    with pytest.raises(FleetError, match=r"security policy.*put Python and gpgv into the image"):
        provide()
    assert not sent(host) and provide(directory="/opt").changed


def test_a_runtime_that_does_not_start_never_gets_its_name(host, provide):
    before = paths(host)
    with pytest.raises(FleetError, match=r"libc.so.6: failed to map.*security policy seems to forbid it"):
        provide("echo libc.so.6: failed to map segment from shared object >&2; exit 127")
    assert paths(host) == before


def test_an_archive_that_is_damaged_on_the_way_is_not_unpacked(host, provide, monkeypatch):
    before, deliver = paths(host), host.run
    monkeypatch.setattr(host, "run", lambda command, stdin: deliver(command, stdin and stdin[:-1]))
    with pytest.raises(FleetError, match="arrived with another hash"):
        provide()
    assert paths(host) == before and not host.path("/tmp/started").read_text()


@pytest.mark.parametrize(
    "change",
    [
        "chmod g+w .",
        "chown 1000 own/bin/python3",
        "chmod o+w own/bin",
        "chown 1000 ..",
        "chmod 1777 /var/lib",
        "echo '#' >>own/bin/python3",
        "echo '#' >>own/bin/gpgv && sha256sum own/bin/* >SHA256SUMS",
        "rm own/bin/gpgv",
        "mv /var/lib /home/admin && ln -s /home/admin/lib /var/lib",
    ],
)
def test_one_that_is_changed_or_open_to_others_is_never_run(host, provide, change):
    old = provide().runtime
    assert host.run(f"cd {old} && {change}").status == 0
    assert provide().changed
    started = host.path("/tmp/started").read_text().split()
    assert started and all("/.new-" in path for path in started)


def test_a_home_behind_a_link_is_used_by_its_real_name(host, provide):
    host.run("mkdir -p /state/lib && ln -s ../state/lib /var/lib")
    assert provide().runtime.startswith("/state/lib/imagefleet-runtime/")
    assert not provide().changed


def test_what_a_killed_run_left_goes_and_other_files_stay(host, provide):
    host.write(f"{VAR}/.new-4000000/.archive", "torn")
    host.write(f"{VAR}/notes", "")
    name = os.path.basename(provide().runtime)
    assert sorted(os.listdir(host.path(VAR))) == [name, "notes"]


@pytest.mark.parametrize("options", ["exec", "noexec"])
def test_a_loan_leaves_nothing_and_a_kept_runtime_needs_none(host, provide, options):
    host.mount("-o", f"remount,{options}", "/run")
    before = paths(host)
    assert provide(temporary=True).runtime.startswith(RUN if options == "exec" else VAR)
    assert host.run(host.at_exit.pop()).status == 0 and paths(host) == before
    kept = provide().runtime
    assert provide(temporary=True).runtime == kept and not sent(host) and not host.at_exit


def test_without_root_it_asks_for_become(host, provide):
    host.uid = 1000
    with pytest.raises(FleetError, match="Use become"):
        provide()


@pytest.mark.parametrize("host", [MINIMAL_PYTHON], indirect=True, ids=["dash"])
def test_a_missing_tool_is_named(host, provide):
    host.path("/bin/tar").unlink()
    with pytest.raises(FleetError, match="has no tar"):
        provide()


def test_a_pin_that_leads_nowhere_is_kept_and_named(host, provide):
    outcome = provide(pinned="/opt/python")
    assert not outcome.interpreter and not host.runtimes()
    assert "/opt/python is not there" in outcome.warnings[0]


def test_a_host_with_its_own_gets_only_what_it_lacks(host, provide):
    host.install_python()
    outcome = provide()
    assert (outcome.interpreter, outcome.runtime, len(host.commands)) == ("/usr/bin/python3", None, 1)
    assert provide(pinned="/bin/env python3").runtime is None

    host.path("/usr/bin/gpgv").unlink()
    outcome = provide()
    assert outcome.interpreter == "/usr/bin/python3" and host.runtimes() == [outcome.runtime]
    assert provide(mode="always").interpreter == f"{outcome.runtime}/bin/python3"
    assert provide(mode="always", pinned="/usr/bin/python3").interpreter is None


def test_the_runtime_trusts_the_hosts_certificates_wherever_they_are(tmp_path, host, https):
    settings = read_settings({"imagefleet_runtime_cache": str(CACHE)}.get, [])
    python = provide_runtime(host, settings, UNPINNED, run_directory=str(tmp_path), is_temporary=False).interpreter
    assert host.run(f"{python} -c 'import enum; open(enum.__cached__)'").status == 0, "each start would compile it"
    server = urlsplit(https.url)
    connect = f"http.client.HTTPSConnection('{server.netloc}').connect()"
    command = f'{python} -c "import http.client; {connect}"'
    assert "CERTIFICATE_VERIFY_FAILED" in host.run(command).stderr

    hashed = run("openssl", "x509", "-noout", "-hash", input=https.ca.decode()).stdout.strip()
    debian_and_flatcar = "/etc/ssl/certs/ca-certificates.crt"
    fedora = "/etc/pki/ca-trust/extracted/pem/tls-ca-bundle.pem"
    suse, alpine = "/etc/ssl/ca-bundle.pem", "/etc/ssl/cert.pem"
    for store in (debian_and_flatcar, fedora, suse, alpine, f"/etc/ssl/certs/{hashed}.0"):
        host.write(store, https.ca)
        assert host.run(command).status == 0, store
        host.path(store).unlink()

    host.write(debian_and_flatcar, "")
    host.write("/usr/share/ca-certificates/ca-certificates.crt", https.ca)
    assert "CERTIFICATE_VERIFY_FAILED" in host.run(command).stderr
