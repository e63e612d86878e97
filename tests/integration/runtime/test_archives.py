"""How the controller gets a runtime: from a mirror that it does not trust, or from the operator."""

import hashlib
import io
import lzma
import tarfile

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from ansible_collections.imagefleet.linux.plugins.plugin_utils._runtime.archive import cache, debian, recipe
from ansible_collections.imagefleet.linux.plugins.plugin_utils._runtime.archive.packing import read_tree
from ansible_collections.imagefleet.linux.plugins.plugin_utils._runtime.settings import read_settings
from support.host import Host
from support.servers import Nginx, Proxy
from support.tools import require, run

RELEASE, INDEX, DEB = "dists/trixie/InRelease", "dists/trixie/main/binary-amd64/Packages.xz", "pool/gpgv.deb"
X86_64, ARM64 = (b"\x7fELF\2\1".ljust(18, b"\0") + bytes([machine, 0]) for machine in (62, 183))


@pytest.fixture
def get(tmp_path, monkeypatch):
    """The controller's apt knows only what the test writes below tmp_path/apt."""
    (tmp_path / "apt/apt.conf.d").mkdir(parents=True)
    (tmp_path / "apt/apt.conf").write_text("")
    (tmp_path / "apt-config").write_text(f'Dir::Etc "{tmp_path}/apt";')
    monkeypatch.setenv("APT_CONFIG", str(tmp_path / "apt-config"))
    monkeypatch.setattr(cache, "PUBLIC_MIRROR", f"file://{tmp_path}/public")

    def get(architecture="x86-64", **variables):
        named = {f"imagefleet_runtime_{key}": value for key, value in variables.items()}
        settings = read_settings({"imagefleet_runtime_cache": str(tmp_path / "cache"), **named}.get, [str(tmp_path)])
        return cache.archive_for(architecture, settings.source, str(tmp_path))

    return get


@pytest.fixture
def mirror(tmp_path, signer, monkeypatch):
    """It has one real package, and its signer stands for Debian."""
    require("dpkg-deb", "apt-config")
    package, served = Host(tmp_path / "package", version=None), Host(tmp_path / "mirror", version=None)
    package.write("/DEBIAN/control", "Package: gpgv\nVersion: 2\nArchitecture: amd64\nMaintainer: x\nDescription: x\n")
    package.write("/usr/bin/gpgv", "program")
    package.write("/usr/share/doc/gpgv/copyright", "Format: 1.0\n\nFiles: *\nLicense: GPL-3+\n")
    run("dpkg-deb", "--build", package.root, served.write(DEB))
    deb = served.path(DEB).read_bytes()
    stanza = f"Package: gpgv\nVersion: 2\nFilename: {DEB}\nSize: {len(deb)}\nSHA256: {sha256(deb)}\n"
    index = served.write(INDEX, lzma.compress(stanza.encode())).read_bytes()
    release = f"Suite: stable\nCodename: trixie\nSHA256:\n {sha256(index)} {len(index)} main/binary-amd64/Packages.xz\n"
    served.write(RELEASE, signer.gpg("--clearsign", input=release).stdout)
    monkeypatch.setattr(debian, "_KEYS", signer.keyring)
    monkeypatch.setattr(recipe, "PACKAGES", ("gpgv",))
    server = Nginx(served.root)
    server.path = served.path
    yield server
    server.close()


def sha256(content):
    return hashlib.sha256(content).hexdigest()


def files_of(archive):
    with tarfile.open(fileobj=io.BytesIO(archive.content)) as tar:
        return read_tree(tar)


def write_tar(path, members):
    """Text stands for a symbolic link."""
    with tarfile.open(path, "w:gz") as tar:
        for name, content in members.items():
            member = tarfile.TarInfo(name)
            if isinstance(content, str):
                member.type, member.linkname, content = tarfile.SYMTYPE, content, b""
            member.size = len(content)
            tar.addfile(member, io.BytesIO(content))
    return str(path)


def test_it_is_made_once_and_the_same_again_if_the_cache_is_damaged(tmp_path, get, mirror):
    archive = get(mirror=mirror.url)
    assert files_of(archive)["libexec/gpgv"].content == b"program"
    (package,) = archive.description.packages
    assert (package.name, package.version, package.licences) == ("gpgv", "2", ["GPL-3+"])
    assert get(mirror=mirror.url) == archive and len(mirror.requests()) == 3

    (cached,) = tmp_path.glob("cache/*.tgz")
    cached.write_bytes(archive.content[:-1])
    assert get(mirror=mirror.url) == archive and len(mirror.requests()) == 6


@pytest.mark.parametrize(
    ("path", "change", "code"),
    [
        (DEB, lambda data: data[:-1] + b"x", "checksum_mismatch"),
        (INDEX, lambda data: data + b"\0\0\0\0", "checksum_mismatch"),
        (RELEASE, lambda data: data.replace(b"stable", b"staple"), "bad_signature"),
        (RELEASE, lambda data: b"Codename: trixie\n" + data, "missing_signature"),
        (RELEASE, lambda data: b"<html>Log in</html>", "missing_signature"),
    ],
)
def test_a_changed_file_is_refused_and_asked_for_once_a_run(tmp_path, get, mirror, path, change, code):
    mirror.path(path).write_bytes(change(mirror.path(path).read_bytes()))
    for _host in range(2):
        with pytest.raises(FleetError, match="imagefleet_runtime_mirror") as caught:
            get(mirror=mirror.url)
        assert caught.value.code == code
    assert [request.path for request in mirror.requests()].count(f"/{path}") == 1
    assert not list(tmp_path.glob("cache/*"))


def test_only_debians_keys_count(get, mirror, monkeypatch):
    monkeypatch.setattr(debian, "_KEYS", debian.Path(debian.__file__).with_name("debian-keys.asc"))
    with pytest.raises(FleetError, match="not in the keyring"):
        get(mirror=mirror.url)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("sources.list", "deb file:///vendor stable main\n# deb file:///old sid main\ndeb [arch=amd64] URL sid main\n"),
        ("sources.list.d/debian.sources", "Types: deb\nURIs: URL\nSuites: bookworm\n trixie\nComponents: main\n"),
    ],
)
@pytest.mark.parametrize("named_by", ["apt", "environment"])
def test_the_controllers_own_mirror_and_proxy_are_used(tmp_path, get, mirror, monkeypatch, name, text, named_by):
    proxy, apt = Proxy("user:secret"), Host(tmp_path / "apt", version=None)
    address = f"http://user:secret@127.0.0.1:{proxy.port}"
    apt.write(name, text.replace("URL", mirror.url))
    for variable in ("no_proxy", "NO_PROXY"):
        monkeypatch.delenv(variable, raising=False)
    if named_by == "apt":
        apt.write("apt.conf", f'Acquire::http::Proxy "{address}";')
    else:
        monkeypatch.setenv("http_proxy", address)
    assert get().description.has_gpgv
    proxy.close()
    assert proxy.asked[0] == ("GET", mirror.url + RELEASE)


def test_an_own_archive_is_chosen_by_architecture_and_keeps_no_link_that_leads_out(tmp_path, get):
    members = {"python/bin/python3": "python3.12", "python/lib/python3.12/ssl.py": b"", "python/etc": "/etc"}
    for name, program in (("x86.tar.gz", X86_64), ("arm.tar.gz", ARM64)):
        write_tar(tmp_path / name, {**members, "python/bin/python3.12": program})
    files = files_of(get("arm64", archive="[x86.tar.gz, arm.tar.gz]"))
    assert files["own/python/bin/python3.12"].content == ARM64 and "own/python/etc" not in files
    assert b"_host_certificates.install" in files["own/python/lib/python3.12/ssl.py"].content
    with pytest.raises(FleetError, match=r"the host is arm64, but .*x86.tar.gz is for x86-64"):
        get("arm64", archive="x86.tar.gz")


@pytest.mark.parametrize(
    ("members", "cause"),
    [
        ({"bin/perl": b""}, "has no bin/python3"),
        ({"bin/python3": b"", "../escape": b""}, "not a safe path"),
        ({"bin/python3": b"", "lib": "bin", "lib/through": b""}, "not a safe path"),
        ({"bin/python3": b"", "two\nlines": b""}, "not a safe path"),
        ({"imagefleet-runtime.json": b'{"format": 2}'}, "not of format 1"),
    ],
)
def test_a_bad_archive_is_named(tmp_path, get, members, cause):
    with pytest.raises(FleetError, match=f"own.tar.gz .*{cause}"):
        get(archive=write_tar(tmp_path / "own.tar.gz", members))


def test_an_archive_that_is_cut_short_or_absent_is_named(tmp_path, get):
    path = tmp_path / "own.tar.gz"
    with pytest.raises(FleetError, match=r"own\.tar\.gz on the controller: No such file"):
        get(archive=str(path))
    write_tar(path, {"bin/python3": X86_64})
    path.write_bytes(path.read_bytes()[:-4])
    with pytest.raises(FleetError, match="not a whole tar archive"):
        get(archive=str(path))


def test_another_architecture_needs_an_own_archive(get):
    with pytest.raises(FleetError, match=r"not for riscv64.*imagefleet_runtime_archive"):
        get("riscv64")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("imagefleet_runtime", False),
        ("imagefleet_runtime", ["auto"]),
        ("imagefleet_runtime_directory", "relative"),
        ("imagefleet_runtime_directory", "/"),
        ("imagefleet_runtime_directory", "/opt/../tmp"),
        ("imagefleet_runtime_directory", "/opt/a b"),
        ("imagefleet_runtime_archive", {"arm64": "a.tar"}),
        ("imagefleet_runtime_cache", ["a"]),
    ],
)
def test_a_bad_variable_is_named(name, value):
    with pytest.raises(FleetError, match=f"{name} (is|has no choice) "):
        read_settings({name: value}.get, [])
