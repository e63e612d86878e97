"""Brings about the troubles that docs/troubleshooting.md shows, and compares the messages."""

import pytest

from support.ansible import run_module
from support.docs_pages import blocks_of, unprinted
from support.host import foobar_release
from support.repository import Signer
from support.tools import CHECKOUT


@pytest.fixture
def assert_shown(host, repository):
    def assert_shown(message):
        message = message.replace(repository.url, "https://updates.example.com/foobarOS/")
        message = message.replace(str(host.disk.path), "/dev/sda")
        # The page wraps each message.
        shown = [block.text.replace("\n", " ") for block in blocks_of(CHECKOUT / "docs/troubleshooting.md")]
        assert any(not unprinted([text], message) for text in shown), message

    return assert_shown


def test_no_free_slot(host, repository, assert_shown):
    repository.publish(foobar_release("2"))
    host.install_foobar(repository.url).disk.change(4, label="spare")
    assert_shown(run_module("sysupdate_transfer", root=host.root, fails=True)["msg"])


def test_a_bad_signature(host, repository, assert_shown):
    repository.signer = Signer("stranger")
    repository.publish(foobar_release("2"))
    repository.signer.close()
    host.install_foobar(repository.url)
    assert_shown(run_module("sysupdate_transfer", root=host.root, fails=True)["msg"])


def test_an_extension_does_not_merge(host, assert_shown):
    host.write("/var/lib/extensions/k3s/usr/lib/extension-release.d/extension-release.k3s", "ID=foobar\nVERSION_ID=2\n")
    (skipped,) = run_module("sysext_info", root=host.root)["skipped_extensions"]
    assert skipped["status"] == "incompatible"
    assert_shown(skipped["reason"])
