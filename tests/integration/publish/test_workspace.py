"""A CI job that has the earlier manifest, and none of the payloads that it lists."""

import pytest

from support.publishing import RECORD, files_of
from support.tools import run

SMALL_FILES = ("SHA256SUMS*", "releases1=*")


@pytest.fixture
def workspace(site, tmp_path):
    site.release("1", "2", "3").publish()
    site.publish(delta=True, revoke=["3"], stepping_stones=["1"])
    return lambda *globs: site.copy(tmp_path / "workspace", *globs or SMALL_FILES)


def upload(workspace, site):
    workspace.copy(site.path, "[!.]*")
    run("sha256sum", "--check", "--strict", "SHA256SUMS", cwd=site.path)
    run("gpgv", "--keyring", workspace.signer.keyring, "SHA256SUMS.gpg", "SHA256SUMS", cwd=site.path)


@pytest.mark.parametrize("more", [(), (RECORD,)])
def test_a_release_is_added_to_all_that_was_there(site, workspace, more):
    earlier, facts = site.manifest(), site.facts()
    job = workspace(*SMALL_FILES, *more).release("4")
    result = job.publish(delta=True)
    assert (result["revoked"], result["stepping_stones"], result["warnings"]) == (["3"], ["1"], [])
    assert not job.publish(delta=True)["changed"]
    upload(job, site)
    assert site.listed() == files_of("1", "2", "4") and len(site.manifest()) == len(earlier) + 6
    assert site.facts()["serial"] > facts["serial"] and site.facts()["published"].items() > facts["published"].items()
    assert not site.publish(delta=True)["changed"]


def test_a_second_attempt_of_a_job_loses_nothing(site, workspace):
    job = workspace().release("2")
    result = job.publish()
    assert "stay in the manifest" in result["warnings"][0] and job.listed() == files_of("1", "2")
    job.add("os_1.raw", content=b"built again")
    job.refusal("checksum_mismatch", job.publish)


def test_a_workspace_can_keep_recall_and_lift(site, workspace):
    job = workspace().release("4")
    job.publish(revoke=["2"])
    assert job.listed() == files_of("1", "3", "4")
    job.publish(keep=1, stepping_stones=[])
    job.publish(revoke=[])
    assert job.listed() == files_of("4")


def test_with_the_manifest_alone_the_facts_stay_as_they_are(site, workspace):
    job, facts = workspace("SHA256SUMS*").release("4"), site.facts()
    assert "only that file says what is revoked" in job.refusal("invalid_manifest", job.publish, revoke=["2"])
    assert "stays listed as it is" in job.publish()["warnings"][0] and not job.publish()["changed"]
    upload(job, site)
    assert site.listed() == files_of("1", "2", "4") and site.facts() == facts


def test_only_a_manifest_of_our_own_is_signed_again(workspace, signer, other_signer):
    job = workspace().release("4")
    job.signer = other_signer
    job.refusal("bad_signature", job.publish)
    assert "Another key" in job.publish(keyring=signer.keyring)["warnings"][0]
    with open(job.path / "SHA256SUMS", "a") as manifest:
        manifest.write(f"{'0' * 64}  os_9.raw\n")
    assert "os_1.raw" in job.refusal("bad_signature", job.publish)
    (job.path / "SHA256SUMS.gpg").unlink()
    job.refusal("missing_signature", job.publish)
