import pytest

from support.ansible import check_apply_twice
from support.host import Host
from support.publishing import PATTERNS, files_of
from support.tools import run


@pytest.fixture
def testing(site):
    site.release("1", "2", "3").add("os_4.raw").publish(delta=True, revoke=["3"], stepping_stones=["1"])
    return site


def test_check_apply_twice(testing, stable, tmp_path):
    stable.path = tmp_path / "www" / "stable"
    secret_key = stable.signer.gpg("--armor", "--export-secret-keys").stdout
    options = {"src": testing.path, "keyring": testing.signer.keyring, "version": 2, "patterns": PATTERNS}
    snapshot = Host(tmp_path / "www").snapshot
    result = check_apply_twice("sysupdate_promote", snapshot, path=stable.path, secret_key=secret_key, **options)
    assert len(result["files"]) == 6 and result["fetched"] == result["files"] and not result["warnings"]
    assert all(stable.contents()[name] == testing.contents()[name] for name in result["files"])
    assert stable.listed() == files_of("2") and list(stable.facts()["published"]) == ["2"]
    run("sha256sum", "--check", "--strict", "SHA256SUMS", cwd=stable.path)
    run("gpgv", "--keyring", stable.signer.keyring, "SHA256SUMS.gpg", "SHA256SUMS", cwd=stable.path)


def test_what_the_destination_lists_stays_and_nothing_else_is_published(testing, stable):
    stable.release("0").publish(delta=True)
    earlier = {name: sha256 for name, sha256 in stable.manifest().items() if "releases1" not in name}
    assert "lacks 1, which is a stepping stone" in stable.add("os_9.raw").promote(testing, "2")["warnings"][0]
    assert not stable.promote(testing, "1", delta=False)["warnings"]
    assert stable.listed() == files_of("0", "1", "2") and len(stable.manifest()) == 15
    assert stable.manifest().items() > earlier.items() and stable.facts()["stepping-stone"] == ["1"]
    testing.publish(revoke=["2"], delta=True)
    assert "still offers 2" in stable.promote(testing, "1")["warnings"][0]
    stable.add("SHA256SUMS", content=b"rot").promote(testing, "1")
    assert stable.listed() == files_of("0", "1", "2")


def test_the_destination_may_be_a_workspace(testing, stable, tmp_path):
    stable.promote(testing, "1")
    job = stable.copy(tmp_path / "job", "SHA256SUMS*", "releases1=*")
    job.promote(testing, "2")
    assert job.listed() == files_of("1", "2") and len(job.manifest()) == 13 and job.held() == files_of("2")
    bare = job.copy(tmp_path / "bare", "SHA256SUMS*")
    assert "stepping stone" in bare.refusal("invalid_manifest", bare.promote, testing, "1")


def test_refusals_leave_the_destination_as_it_was(testing, stable):
    def refused(code, version, **options):
        return stable.refusal(code, stable.promote, testing, version, **options)

    assert "revoked" in refused("version_revoked", "3") and not stable.path.exists()
    stable.promote(testing, "1")
    assert "os_@v.efi is missing" in refused("version_unavailable", "4")
    assert "os_@v.verity is missing" in refused("version_unavailable", "2", patterns=[*PATTERNS, "os_@v.verity"])
    assert "no file of version 5" in refused("version_unavailable", "5")
    assert "Quote it" in refused("invalid_option", 1.10)
    assert "needs signing_key" in refused("invalid_option", "2", signing_key=None)
    assert "same folder" in refused("invalid_option", "1", src=stable.path)
    refused("bad_signature", "2", keyring=stable.signer.keyring)
    for name in ("os_2.raw", f"delta1={testing.manifest()['os_2.raw']}.data"):
        good = (testing.path / name).read_bytes()
        testing.add(name, content=b"rot")
        refused("checksum_mismatch", "2")
        testing.add(name, content=good)
    stable.publish(revoke=["1"])
    assert str(stable.path) in refused("version_revoked", "1")


def test_other_bytes_in_the_destination_need_replace(testing, stable):
    stable.add(*files_of("2"), content=b"own")
    assert "not published" in stable.refusal("invalid_target", stable.promote, testing, "2")
    stable.publish()
    stable.refusal("checksum_mismatch", stable.promote, testing, "2")
    stable.promote(testing, "2", replace=["2"])
    assert stable.add("os_2.raw", content=b"rot").promote(testing, "2")["fetched"] == ["os_2.raw"]
    assert stable.contents()["os_2.raw"] == b"os_2.raw"


def test_a_private_file_stays_private(testing, stable):
    (testing.path / "os_2.raw").chmod(0o600)
    stable.promote(testing, "2", src=testing.path)
    private = [path for path in stable.path.glob("[!.]*") if not path.stat().st_mode & 0o044]
    assert len(private) == 3 and stable.path / "os_2.raw" in private
