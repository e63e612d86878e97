import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._secrets import Secrets, holds_secret

KEY = "-----BEGIN PGP PRIVATE KEY BLOCK-----\n\nMARK\n-----END PGP PRIVATE KEY BLOCK-----"


@pytest.mark.parametrize(
    "text",
    [
        "https://me:MARK@example.com/",
        "https://me:MARK@MARK@example.com/a@b",
        "https://MARK@example.com/",
        "https://me:MARK/MARK?MARK@example.com/",
        "[Source]\nPath=https://example.com/os?MARK",
        "[Source]\nPath=https://me:MARK MARK@example.com/os",
        "ChangeLog=https://example.com/log?v=1&access_token=MARK",
        KEY,
        repr([KEY]),
        KEY.partition("-----END")[0],
    ],
)
def test_what_looks_like_a_secret_is_masked_in_prose(text):
    assert holds_secret(text) and "MARK" not in Secrets().mask(text)


@pytest.mark.parametrize("text", ["Documentation=https://example.com/?title=Tools", "https://example.com:8443/@me"])
def test_a_link_for_people_is_none(text):
    assert not holds_secret(text)


@pytest.mark.parametrize(
    ("options", "quoted"),
    [
        ({"extensions": {"mirrors": [{"bearer_token": "MARK\n"}]}}, "MARK"),
        ({"url_password": "MA\\RK"}, repr("MA\\RK")),
        ({"url_password": 1234}, "1234"),
        ({"url": "me:MA%52K@example.com"}, "MARK"),
        ({"source": {"path": "https://me:MA RK@example.com"}}, "MA RK"),
    ],
)
def test_a_secret_option_is_masked_however_it_is_quoted(options, quoted):
    assert Secrets(options).mask(quoted).strip("'") == "********"


def test_data_keeps_what_only_happens_to_be_a_password():
    data = {"version": "2024.1", "error": "2024", "size": 2024, "features": {"log": {"description": "2024"}}}
    prose = {"notes": ["2024"], "diff": [{"after": "2024"}], "trial": {"log": "2024"}, "url": "http://a/2024"}
    secrets = Secrets({"url_password": "2024"})
    assert secrets.mask_result(data) == data and "2024" not in str(secrets.mask_result(prose))
    assert secrets.mask_result({"any": "http://me:other@a/?b=c"}) == {"any": "http://me:********@a/?b=c"}
