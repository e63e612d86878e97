"""What hosts see, and what a rerun does, if a run ends before any one of its changes to the folder's names."""

import os

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from support.downloads import sha256
from support.publishing import Site, files_of


def states_during(site, run, tmp_path):
    """Each is made of hard links, so it has the very files that a kill would have left."""
    states = []

    def watched(real):
        def call(path, *arguments, **options):
            if str(path).startswith(f"{site.path}/") and os.path.exists(path):
                states.append(Site(tmp_path / f"state{len(states)}", site.signer, **site.options))
                states[-1].path.mkdir()
                for file in site.path.iterdir():
                    os.link(file, states[-1].path / file.name)
            return real(path, *arguments, **options)

        return call

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "rename", watched(os.rename))
        patch.setattr(os, "unlink", watched(os.unlink))
        run(site)
    return states


def outcome(site):
    def without_facts(names):
        return {name: value for name, value in names.items() if not name.startswith(("releases1", "SHA256SUMS"))}

    facts = site.facts()
    recalls = {version: (recall["revoked"], recall["files"]) for version, recall in facts["recalls"].items()}
    return without_facts(site.contents()), without_facts(site.manifest()), recalls, len(site.contents())


@pytest.mark.parametrize("job", ["publish", "workspace", "mirror", "promote"])
def test_hosts_update_rightly_or_refuse_and_one_rerun_finishes(job, site, copy, stable, client, tmp_path):
    site.release("1", "2").publish()
    if job == "mirror":
        copy.mirror(site)
        site.release("3").publish(revoke=["2"])
        folder, run = copy, lambda folder: folder.mirror(site, prune=True)
    elif job == "promote":
        stable.promote(site, "1")
        folder, run = stable, lambda folder: folder.promote(site, "2")
    else:
        folder = site if job == "publish" else site.copy(tmp_path / "workspace", "SHA256SUMS*", "releases1=*")
        more = {"keep": 1} if job == "publish" else {"revoke": ["2"]}
        folder, run = folder.release("3"), lambda folder: folder.publish(**more)
    before = folder.listed()
    states = states_during(folder, run, tmp_path)
    assert before != folder.listed() and set(folder.listed()) & set(files_of("2" if job == "promote" else "3"))
    refusals = 0
    for state in states:
        try:
            listing = client.listing(state.url, keyring=str(folder.signer.keyring), download_retries=0)
        except FleetError as error:
            assert error.code == "bad_signature"
            refusals += 1
        else:
            assert sorted(listing) in (before, folder.listed())
            files = {**(site.contents() if job == "workspace" else {}), **state.contents()}
            assert all(sha256(files[name]) == payload.sha256 for name, payload in listing.items())
        run(state)
        assert outcome(state) == outcome(folder) and state.listed() == folder.listed()
        assert client.listing(state.url, keyring=str(folder.signer.keyring))
    assert len(states) > 5 and refusals == 1
