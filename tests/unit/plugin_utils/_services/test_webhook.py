import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from ansible_collections.imagefleet.linux.plugins.plugin_utils._services.http import request
from ansible_collections.imagefleet.linux.plugins.plugin_utils._services.settings import read_webhook
from ansible_collections.imagefleet.linux.plugins.plugin_utils._services.webhook import body
from support.servers import Certificates
from support.services.receiver import SECRET, Receiver
from support.services.variables import run_of, variables


def post(**keys):
    endpoint = read_webhook(variables(webhook=keys), ["/"])
    request(endpoint, endpoint.url, body(run_of("a", updated=1, is_clean=True)))


def test_a_message_goes_out_with_a_token_or_a_password_and_a_private_ca(tmp_path):
    certificates = Certificates(tmp_path)
    with Receiver(certificates) as receiver:
        post(url=receiver.url, ca_path=str(certificates.ca), token="abc")
        post(url=receiver.url.replace("//", "//a:b@"), ca_path=str(certificates.ca))
        with pytest.raises(FleetError, match="certificate is refused"):
            post(url=receiver.url)
    assert [headers["Authorization"] for headers in receiver.headers] == ["Bearer abc", "Basic YTpi"]
    assert receiver.headers[0]["Content-Type"] == "application/json"
    first = receiver.messages[0]
    assert first["text"] == "The rollout of `os 2` has ended clean: 1 updated."
    assert (first["event"], first["clean"], first["totals"]["updated"], first["totals"]["failed"]) == (
        "end",
        True,
        1,
        0,
    )


@pytest.mark.parametrize("status", [302, 307, 404, 500])
def test_a_failure_does_not_name_the_url(status):
    with Receiver() as receiver, pytest.raises(FleetError, match=f"HTTP status {status}") as caught:
        receiver.status = status
        post(url=receiver.url)
    assert SECRET not in str(caught.value) and len(receiver.messages) == 1


def test_text_from_a_host_is_no_markup_and_calls_nobody():
    halted = "x` <!channel> @all <http://a|b> &lt;\n\n# *big*" + "y" * 1000
    sent = body(run_of("a", event="halt", version="`<!here>`", halted=halted))
    assert not set("<>&@\n") & set(sent["text"]) and len(sent["text"]) < 400
    assert sent["text"].split("`")[::2] == ["The rollout of ", " has halted: ", "."]
    assert sent["halted"] == halted
