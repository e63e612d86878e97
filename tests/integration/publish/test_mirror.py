import os
import threading

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._publish import folder
from support.ansible import check_apply_twice
from support.downloads import MIB, noise, refusal, sha256
from support.host import Host
from support.publishing import PATTERNS, RECORD, Site, files_of
from support.servers import BadLine


@pytest.fixture
def vendor(site, repository):
    """Signed by hand, so with no release facts."""
    site.release("1.8", "1.9", "1.10").add("README")
    repository.publish({})
    return site


def test_the_copy_is_exact_and_a_host_trusts_it(vendor, repository, copy, host, tmp_path, client):
    vendor.publish(delta=True)
    options = {"url": vendor.url, "path": copy.path, "root": host.root}
    result = check_apply_twice("sysupdate_mirror", Host(tmp_path / "site").snapshot, **options)
    assert copy.contents() == vendor.contents()
    assert sorted(name for name in repository.downloads() if "releases1" not in name) == result["fetched"]
    repository.close()
    installed = client.install(vendor.url, "os_1.9.raw", mirrors=[{"url": str(copy.path)}], mirror_fallback=False)
    assert installed == b"os_1.9.raw"


def test_files_that_a_service_renamed_are_copied_and_lost_side_files_left_out(vendor, copy):
    vendor.publish(delta=True)
    published = vendor.contents()
    lost, *others = sorted(vendor.path.glob("*=*"))
    lost.unlink()
    for path in others:
        path.rename(path.with_name(path.name.replace("=", ".")))
    [warning] = copy.mirror(vendor)["warnings"]
    del published[lost.name]
    assert lost.name in warning and copy.contents() == published and not copy.mirror(vendor)["changed"]


def test_filters_and_pruning(vendor, copy):
    result = copy.mirror(vendor, patterns=PATTERNS, newest=1, versions=["1.8"], exclude=["*.efi"])
    assert result["files"] == ["os_1.10.raw", "os_1.8.raw"]
    assert copy.add("notes").mirror(vendor, include=["READ*"])["removed"] == []
    result = copy.mirror(vendor, patterns=PATTERNS, newest=1, prune=True)
    assert (result["fetched"], result["removed"]) == (["os_1.10.efi"], ["README", "os_1.8.raw"])
    assert set(copy.contents()) == {"SHA256SUMS", "SHA256SUMS.gpg", "notes", *files_of("1.10")}


def test_newest_counts_whole_releases_of_each_product(site, copy):
    site.release("1", "2", "3").add("os_4.raw", "os_5.raw", "tool_7.raw").publish()
    result = copy.mirror(site, patterns=[*PATTERNS, "tool_@v.raw"], newest=2)
    assert copy.held() == [*files_of("2", "3"), "tool_7.raw"] and "4 lacks os_@v.efi" in result["warnings"][0]


def test_a_later_prune_removes_what_was_withdrawn_meanwhile(site, copy):
    site.release("1", "2").publish()
    copy.mirror(site)
    site.release("3").publish(keep=2)
    assert copy.mirror(site)["removed"] == []
    assert copy.add("os_0.raw").mirror(site, prune=True)["removed"] == files_of("1")


@pytest.mark.parametrize(
    ("more", "code", "text"),
    [
        ({"patterns": PATTERNS, "versions": [1.10]}, "invalid_option", "Quote it"),
        ({"patterns": PATTERNS, "versions": ["1.11"]}, "version_unavailable", "version 1.11"),
        ({"newest": 1}, "invalid_option", "needs patterns"),
        ({"patterns": ["so_@v.efi"], "prune": True}, "invalid_option", "choose none"),
    ],
)
def test_a_filter_that_cannot_be_meant_is_refused(vendor, copy, more, code, text):
    assert text in refusal(code, copy.mirror, vendor, **more)
    assert not copy.path.exists()


def test_nothing_unverified_gets_a_name_and_the_old_manifest_stays(vendor, repository, copy):
    copy.mirror(vendor)
    repository.publish({"os_2.efi": b"right"})
    copy.refusal("checksum_mismatch", copy.mirror, vendor.add("os_2.efi", content=b"wrong"))
    (vendor.path / "SHA256SUMS").write_text(f"{sha256(b'wrong')}  os_2.efi\n")
    copy.refusal("bad_signature", copy.mirror, vendor)


def test_a_name_with_two_hashes_is_refused_if_it_is_chosen(vendor, repository, copy, stable):
    repository.sign_manifest((vendor.path / "SHA256SUMS").read_text() + f"{'0' * 64}  os_1.8.raw\n")
    assert copy.mirror(vendor, patterns=PATTERNS, newest=1)["fetched"] == files_of("1.10")
    assert "os_1.8.raw is listed again" in copy.refusal("invalid_manifest", copy.mirror, vendor)
    assert "os_1.8.raw is listed again" in refusal("invalid_manifest", stable.promote, vendor, "1.8")


def test_a_damaged_copy_is_fetched_again(vendor, copy):
    copy.mirror(vendor)
    assert copy.add("README", content=b"rotten").mirror(vendor)["fetched"] == ["README"]
    assert copy.contents() == vendor.contents()


def test_an_interrupted_copy_goes_on_and_is_private_meanwhile(vendor, repository, copy, nginx, started):
    content = noise(2 * MIB) + bytes(3 * MIB)
    repository.publish({"large": content})
    line = started(BadLine(nginx(), [MIB]))
    refusal("download_failed", copy.mirror, vendor, url=line.url, include=["large"])
    assert [path.stat().st_mode & 0o777 for path in copy.path.glob(".#*")] == [0o600] and not copy.held()
    assert copy.mirror(vendor, url=line.url, include=["large"])["bytes_downloaded"] < 4.1 * MIB
    assert (copy.path / "large").read_bytes() == content and (copy.path / "large").stat().st_blocks * 512 < 4 * MIB


@pytest.mark.parametrize("left", [b"READ", b"README", b"wrong", b"of another file, and longer"])
def test_whatever_a_killed_run_has_left_the_copy_is_right(vendor, copy, left):
    copy.add(os.path.basename(folder.Folder(str(copy.path)).partial_of("README")), content=left)
    copy.mirror(vendor, url=vendor.path.as_uri())
    assert copy.contents() == vendor.contents()


def test_a_full_disk_is_named_before_it_is_filled(vendor, repository, signer, mount, tmp_path):
    repository.publish({"large": noise(MIB)})
    copy = Site(mount("-t", "tmpfs", "-o", "size=256k", "tmpfs", tmp_path / "small"), signer)
    assert str(copy.path) in copy.refusal("no_space", copy.mirror, vendor, include=["large"])


def test_names_stay_inside_the_folder(vendor, repository, copy, tmp_path):
    (vendor.path / "sub").mkdir()
    vendor.add("sub/file", content=b"x")
    repository.sign_manifest("".join(f"{sha256(b'x')}  {name}\n" for name in ("sub/file", ".htaccess", "SHA256SUMS")))
    assert copy.mirror(vendor, prune=True)["fetched"] == ["sub/file"]
    (copy.path / "sub").rename(tmp_path / "outside")
    (copy.path / "sub").symlink_to(tmp_path / "outside")
    assert "outside" in refusal("io_error", copy.mirror, vendor)


def test_a_run_that_waited_for_the_lock_takes_the_newest_manifest(site, copy, monkeypatch):
    site.release("1").publish()
    copy.mirror(site)
    real_lock = folder.host_lock

    def overtaken(*arguments):
        monkeypatch.undo()
        site.release("2").publish()
        copy.mirror(site, prune=True)
        return real_lock(*arguments)

    monkeypatch.setattr(folder, "host_lock", overtaken)
    assert not copy.mirror(site, prune=True)["changed"] and copy.held() == copy.listed() == files_of("1", "2")


@pytest.mark.parametrize(
    "kind", ["published", "without its record", "by another key", "rebuilt", "newer", "another product"]
)
def test_a_repository_of_ones_own_is_refused(vendor, copy, other_signer, kind):
    """The last four are signed by hand, as a folder of 1.1.0 has neither facts nor a record of who made it."""
    name = {"another product": "tool_1.raw", "newer": "os_7.raw"}.get(kind, "os_1.9.raw")
    copy.add(name, content=b"own" if kind == "rebuilt" else None)
    if kind in ("published", "without its record"):
        copy.publish()
        if kind != "published":
            (copy.path / RECORD).unlink()
    else:
        lines = (f"{sha256(content)}  {name}\n" for name, content in copy.contents().items())
        copy.add("SHA256SUMS", content="".join(lines).encode())
        (other_signer if kind == "by another key" else copy.signer).sign(copy.path / "SHA256SUMS")
    assert "of its own" in copy.refusal("invalid_target", copy.mirror, vendor, prune=True)


def test_a_mirror_without_a_record_goes_on(vendor, repository, tmp_path):
    copy = vendor.copy(tmp_path / "copy")
    vendor.add("README", content=b"news").release("2").publish()
    assert copy.mirror(vendor, patterns=[])["fetched"] == ["README", *files_of("2")]


def test_a_mirror_can_become_a_repository_of_its_own(vendor, copy, other_signer):
    vendor.publish(revoke=["1.8"])
    copy.mirror(vendor, patterns=PATTERNS, newest=1)
    copy.signer = other_signer
    copy.publish()
    assert copy.listed() == files_of("1.10")
    copy.refusal("invalid_target", copy.mirror, vendor)


def test_many_small_files_need_no_threads_and_few_syncs(site, copy, monkeypatch):
    site.add(*(f"tool_{number}" for number in range(100)))
    site.url, syncs, threads, start = site.path.as_uri(), [], [], threading.Thread.start
    monkeypatch.setattr(os, "fsync", syncs.append)
    monkeypatch.setattr(threading.Thread, "start", lambda thread: (threads.append(thread), start(thread)))
    site.publish(delta=True)
    copy.mirror(site)
    assert len(copy.contents()) == 303 and len(syncs) < 50 and len(threads) < 50
