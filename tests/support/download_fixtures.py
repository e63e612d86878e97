"""Servers, and a downloader to ask them."""

import contextlib
import time
import types

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._payload import servers
from support.downloads import Client
from support.servers import Certificates, Nginx


@pytest.fixture
def started():
    """Takes a server, returns it, and closes it after the test."""
    with contextlib.ExitStack() as stack:
        yield lambda server: stack.enter_context(contextlib.closing(server))


@pytest.fixture
def nginx(started, repository):
    """Serves the repository, or another folder, with more directives."""
    return lambda directives="", root=repository.path, **more: started(Nginx(root, directives, **more))


@pytest.fixture(scope="session")
def certificates(tmp_path_factory):
    return Certificates(tmp_path_factory.mktemp("certificates"))


@pytest.fixture
def pauses(monkeypatch):
    """The pauses between attempts are noted and not sat through."""
    noted = []
    clock = types.SimpleNamespace(sleep=noted.append, monotonic=lambda: time.monotonic() + sum(noted))
    monkeypatch.setattr(servers, "time", clock)
    return noted


@pytest.fixture
def client(host):
    return Client(host)


@pytest.fixture(params=["builtin", "requests"])
def each_client(request, host):
    return Client(host, http_backend=request.param)
