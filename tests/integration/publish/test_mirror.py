import pytest

from support.ansible import check_apply_twice, run_module
from support.downloads import MIB, noise, sha256
from support.host import Host
from support.servers import BadLine

PATTERNS = ["os_@v.raw.xz", "os_@v.efi"]


@pytest.fixture
def site(tmp_path):
    return tmp_path / "site" / "mirror"


@pytest.fixture
def options(repository, host, site):
    names = [f"os_{version}.{kind}" for version in ("1.8", "1.9", "1.10") for kind in ("raw.xz", "efi")]
    repository.publish({name: name.encode() for name in [*names, "README"]})
    return {"url": repository.url, "path": site, "root": host.root}


@pytest.fixture
def mirror(options):
    return lambda **more: run_module("sysupdate_mirror", **{**options, **more})


def visible(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("[!.]*") if path.is_file()}


def test_the_copy_is_exact_and_a_host_trusts_it(repository, options, site, signer, tmp_path, client):
    run_module("sysupdate_publish", path=repository.path, signing_key=signer.key_id, gnupg_home=signer.home, delta=True)
    result = check_apply_twice("sysupdate_mirror", Host(tmp_path / "site").snapshot, **options)
    assert visible(site) == visible(repository.path)
    assert sorted(repository.downloads()) == result["fetched"]
    repository.close()
    installed = client.install(repository.url, "os_1.9.raw.xz", mirrors=[{"url": str(site)}], mirror_fallback=False)
    assert installed == b"os_1.9.raw.xz"


def test_side_files_that_were_renamed_are_copied_and_lost_ones_left_out(repository, mirror, site, signer):
    run_module("sysupdate_publish", path=repository.path, signing_key=signer.key_id, gnupg_home=signer.home, delta=True)
    published = visible(repository.path)
    lost, *others = repository.path.glob("delta1=*")
    lost.unlink()
    for path in others:
        path.rename(path.with_name(path.name.replace("=", ".")))
    [warning] = mirror()["warnings"]
    del published[lost.name]
    assert lost.name in warning and visible(site) == published and not mirror()["changed"]


def test_filters_and_pruning(mirror, site):
    assert mirror(patterns=PATTERNS, newest=1, versions=["1.8"], exclude=["*.efi"])["files"] == [
        "os_1.10.raw.xz",
        "os_1.8.raw.xz",
    ]
    (site / "notes").write_text("not the vendor's")
    assert mirror(include=["READ*"])["removed"] == []
    result = mirror(patterns=PATTERNS, newest=1, prune=True)
    assert (result["fetched"], result["removed"]) == (["os_1.10.efi"], ["README", "os_1.8.raw.xz"])
    assert set(visible(site)) == {"SHA256SUMS", "SHA256SUMS.gpg", "notes", "os_1.10.efi", "os_1.10.raw.xz"}


@pytest.mark.parametrize(
    ("more", "text"),
    [
        ({"patterns": PATTERNS, "versions": [1.10]}, "Quote it"),
        ({"patterns": PATTERNS, "versions": ["1.11"]}, "version 1.11"),
        ({"newest": 1}, "needs patterns"),
        ({"patterns": ["so_@v.efi"], "prune": True}, "choose none"),
    ],
)
def test_a_filter_that_cannot_be_meant_is_refused(mirror, site, more, text):
    assert text in mirror(fails=True, **more)["msg"]
    assert not site.exists()


def test_nothing_unverified_gets_a_name_and_the_old_manifest_stays(repository, mirror, site):
    mirror()
    before = visible(site)
    repository.publish({"os_2.efi": b"right"})
    (repository.path / "os_2.efi").write_bytes(b"wrong")
    assert mirror(fails=True)["error"] == "checksum_mismatch"
    (repository.path / "SHA256SUMS").write_text(f"{sha256(b'wrong')}  os_2.efi\n")
    assert mirror(fails=True, download_retries=0)["error"] == "bad_signature"
    assert visible(site) == before and not list(site.glob(".#*"))


def test_a_damaged_copy_is_fetched_again(mirror, site):
    mirror()
    (site / "README").write_bytes(b"rotten")
    assert mirror()["fetched"] == ["README"] and (site / "README").read_bytes() == b"README"


def test_an_interrupted_copy_goes_on_and_is_private_meanwhile(repository, mirror, site, nginx, started):
    repository.publish({"large": noise(2 * MIB)})
    line = started(BadLine(nginx(), [MIB]))
    assert mirror(fails=True, url=line.url, include=["large"], download_retries=0)["error"] == "download_failed"
    assert [path.stat().st_mode & 0o777 for path in site.glob(".#*")] == [0o600] and not visible(site)
    assert mirror(url=line.url, include=["large"])["bytes_downloaded"] < 1.1 * MIB
    assert (site / "large").read_bytes() == noise(2 * MIB)


def test_names_stay_inside_the_folder(repository, mirror, site, tmp_path):
    (repository.path / "sub").mkdir()
    (repository.path / "sub" / "file").write_bytes(b"x")
    repository.sign_manifest("".join(f"{sha256(b'x')}  {name}\n" for name in ("sub/file", ".htaccess", "SHA256SUMS")))
    assert mirror(prune=True)["fetched"] == ["sub/file"]
    (site / "sub").rename(tmp_path / "outside")
    (site / "sub").symlink_to(tmp_path / "outside")
    assert "outside" in mirror(fails=True)["msg"]
