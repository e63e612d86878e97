import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from ansible_collections.imagefleet.linux.plugins.module_utils._formats.urls import (
    authorization_in,
    join_url,
    origin_of,
    printable_url,
    request_target,
)
from support.downloads import refusal


def test_secrets_are_hidden():
    assert printable_url("https://me:p@ss@example.com/a@b?token=t") == "https://example.com/a@b"


@pytest.mark.parametrize("password", ["MARK MARK", "MARK/MARK", "MARK?MARK", "MARK#MARK", "MARK/MARK?MARK", "/MARK"])
@pytest.mark.parametrize("scheme", ["https://", ""])
def test_a_password_that_was_not_escaped_is_hidden_too(scheme, password):
    assert printable_url(f"{scheme}me:{password}@example.com/os?token=MARK") == f"{scheme}example.com/os"


def test_an_at_sign_in_a_query_names_no_host():
    assert printable_url("https://example.com:8443?token=a@MARK") == "https://example.com:8443"


def test_a_name_is_joined_before_the_query():
    assert join_url("https://example.com/os/?token=t", "a b%") == "https://example.com/os/a%20b%25?token=t"


@pytest.mark.parametrize(
    "url", ["example.com", "ftp://example.com", "http://", "http://a:b/", "http://[", "file://a/b"]
)
def test_invalid_urls(url):
    refusal("invalid_url", origin_of, url)


@given(st.sampled_from(["http://", "file://", ""]), st.text("ab1:/@[]%?#. \n\r\0ü\udc80℀"))
def test_no_url_raises_anything_but_our_error_or_breaks_a_request_line(scheme, rest):
    with contextlib.suppress(FleetError):
        origin_of(scheme + rest)
        sent = request_target(scheme + rest) + (authorization_in(scheme + rest) or "").replace("Basic ", "")
        assert sent.isascii() and sent.isprintable() and " " not in sent
