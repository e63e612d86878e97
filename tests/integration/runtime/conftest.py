import pytest

from support.bare_host import BareHost


@pytest.fixture
def bare_host(tmp_path, signer):
    """Call it with the arguments of BareHost that follow the directory."""
    hosts = []

    def start(*arguments, **options):
        hosts.append(BareHost(tmp_path / "bare", *arguments, keyring=signer.keyring, **options))
        return hosts[-1]

    yield start
    for host in hosts:
        host.close()
