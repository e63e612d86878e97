"""The rows of the role runtime."""

from __future__ import annotations

from .._variables import Variable, as_text, list_of, one_of

SUMMARY = "Bring Python and gpgv to a host that lacks them"
ADDED = "1.1.0"
DESCRIPTION = (
    "Asks the host with one command whether its own Python and gpgv are enough. If they are not, it puts a runtime "
    "there, and the tasks that follow use it. It needs only SSH, a POSIX shell and busybox's tools on the host.",
    "The collection's other roles and its playbooks do this by themselves, and obey the same variables. In a play of "
    "your own, turn off C(gather_facts) and put this role before the first module.",
    "A pinned C(ansible_python_interpreter) is always the one that runs modules.",
    "In check mode, a runtime that has to be sent is removed again when Ansible exits.",
)
VARIABLES = {
    "imagefleet_runtime": Variable(
        one_of("auto", "always", "never"),
        "With V(auto), only a host that needs the runtime gets it. With V(always), every host gets it and runs "
        "modules with its Python. With V(never), no host is even asked.",
        default="auto",
    ),
    "imagefleet_runtime_state": Variable(
        one_of("present", "absent"),
        "V(present) brings a runtime where one is needed, and V(absent) removes every runtime from the host.",
        default="present",
    ),
    "imagefleet_runtime_directory": Variable(
        as_text,
        "The folder on the host in which to make C(imagefleet-runtime), which holds the runtime. It and its parents "
        "must be root's alone. Without it, the first of C(/var/lib/imagefleet-runtime), C(/root/.imagefleet-runtime) "
        "and C(/run/imagefleet-runtime) that has room and lets programs run is used.",
    ),
    "imagefleet_runtime_archive": Variable(
        list_of(as_text),
        "A file on the controller to send in place of a runtime made from Debian, or a list with one for each "
        "architecture. It comes from the playbook C(imagefleet.linux.make_runtime), or is any tar archive with a "
        "C(bin/python3).",
    ),
    "imagefleet_runtime_mirror": Variable(
        as_text,
        "The URL of the Debian mirror that the controller makes the runtime from. Without it, the Debian mirrors in "
        "the controller's own apt sources are tried, and then C(http://deb.debian.org/debian).",
    ),
    "imagefleet_runtime_cache": Variable(
        as_text,
        "The folder in which the controller keeps the runtimes that it has made. Without it, that is "
        "C(imagefleet/runtime) below E(XDG_CACHE_HOME) or C(~/.cache).",
    ),
    "imagefleet_relay": Variable(
        one_of("none", "controller"),
        "With V(controller), the host opens no connection to a repository or mirror. The controller fetches what the "
        "host asks for, and sends it through the host's Ansible connection.",
        default="none",
        added="1.2.0",
    ),
    "imagefleet_relay_sources": Variable(
        list_of(as_text),
        "A list of the URLs below which the controller may fetch for a relayed host. Those in C(sysupdate_transfers), "
        "C(sysext_images) and the download option C(mirrors) need not be listed.",
        default=[],
        added="1.2.0",
    ),
    "imagefleet_relay_max_bandwidth": Variable(
        as_text,
        "The most that the controller sends in a second to all relayed hosts together, such as C(10M) or C(80Mbit). It "
        "fetches for them no faster than that either.",
        added="1.2.0",
    ),
    "imagefleet_relay_cache": Variable(
        as_text,
        "The folder in which the controller keeps what it has fetched for relayed hosts. Without it, that is "
        "C(imagefleet/relay) below E(XDG_CACHE_HOME) or C(~/.cache).",
        added="1.2.0",
    ),
}
