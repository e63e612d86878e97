"""Every state of a key and a signature gets one verdict, from real GnuPG and from real Sequoia."""

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from ansible_collections.imagefleet.linux.plugins.module_utils._formats.openpgp import merge_keys
from ansible_collections.imagefleet.linux.plugins.module_utils._system.files.root import Root
from ansible_collections.imagefleet.linux.plugins.module_utils._system.machine import Machine
from ansible_collections.imagefleet.linux.plugins.module_utils._system.openpgp import signature
from support.downloads import refusal, run_program
from support.key_states import DATA, make_cases
from support.verifiers import VERIFIERS, use_only, verifier

# Sequoia will not do the arithmetic for these, so a host that has nothing else refuses them.
BEYOND_SEQUOIA = ("extended", "subkey extended, alone", "certified with SHA-1")


@pytest.fixture(scope="module")
def cases():
    return make_cases()


def verify(keyring, signed):
    machine = Machine(Root("/"), run_program, pytest.fail)
    signature.verify_signature(machine, data=DATA, signature=signed, keyring=merge_keys({"keys": keyring}), origin="it")


def test_the_verdict_is_the_same_with_each_program(cases, monkeypatch):
    wrong = {}
    for program in VERIFIERS:
        use_only(program, monkeypatch)
        for name, (keyring, signed, cause) in cases.items():
            expected = "cannot be checked" if program == "sequoia" and name in BEYOND_SEQUOIA else cause
            try:
                verify(keyring, signed)
                said = None
            except FleetError as error:
                said = error.message
            if (said is None) != (expected is None) or (expected and expected not in said):
                wrong[program, name] = said
    assert wrong == {}


def test_gnupg_checks_what_sequoia_will_not(cases, monkeypatch):
    monkeypatch.setattr(signature, "find_program", {"gpgv": verifier("sequoia"), "gpg": verifier("gpg")}.get)
    for name in BEYOND_SEQUOIA:
        verify(*cases[name][:2])
    refusal("bad_signature", verify, *cases["shortened"][:2])


def test_the_limit_on_signatures(cases):
    keyring, signed, _ = cases["good"]
    refusal("limit_exceeded", verify, keyring, b"".join(signed[:-1] + bytes([last]) for last in range(33)))
