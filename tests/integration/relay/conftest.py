import contextlib
import tempfile

import pytest

from support.servers import Nginx
from support.site import Site


@pytest.fixture
def site():
    # The path of a socket has a short limit, which pytest's directories can pass.
    with tempfile.TemporaryDirectory(prefix="site-") as directory, contextlib.closing(Site(f"{directory}/s")) as site:
        yield site


@pytest.fixture
def origin(repository):
    """The repository behind nginx, whose log is the count. /private wants a token, and /slow takes its time."""
    guard = 'if ($http_authorization != "Bearer t0ken") { return 401; }'
    private = f"location /private/ {{ alias {repository.path}/; {guard} }}"
    slow = f"location /slow/ {{ alias {repository.path}/; limit_rate 8m; }}"
    with contextlib.closing(Nginx(repository.path, private + slow)) as nginx:
        yield nginx
