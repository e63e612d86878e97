---
# Written by `make docs` from plugins/plugin_utils/_role_table. Change the table, not this file.
argument_specs:
  main:
    short_description: Bring Python and gpgv to a host that lacks them
    version_added: 1.1.0
    author: The imagefleet.linux contributors
    description:
      - Asks the host with one command whether its own Python and gpgv are enough. If they are not, it
        puts a runtime there, and the tasks that follow use it. It needs only SSH, a POSIX shell and busybox's
        tools on the host.
      - The collection's other roles and its playbooks do this by themselves, and obey the same variables.
        In a play of your own, turn off C(gather_facts) and put this role before the first module.
      - A pinned C(ansible_python_interpreter) is always the one that runs modules.
      - In check mode, a runtime that has to be sent is removed again when Ansible exits.
      - A list or a mapping may also be given as text, as C(-e) and INI inventories do. A variable that
        is empty has its default. The role checks the values itself, which is why they have the type C(raw)
        here.
    options:
      imagefleet_runtime:
        description: With V(auto), only a host that needs the runtime gets it. With V(always), every host
          gets it and runs modules with its Python. With V(never), no host is even asked.
        type: raw
        default: auto
      imagefleet_runtime_state:
        description: V(present) brings a runtime where one is needed, and V(absent) removes every runtime
          from the host.
        type: raw
        default: present
      imagefleet_runtime_directory:
        description: The folder on the host in which to make C(imagefleet-runtime), which holds the runtime.
          It and its parents must be root's alone. Without it, the first of C(/var/lib/imagefleet-runtime),
          C(/root/.imagefleet-runtime) and C(/run/imagefleet-runtime) that has room and lets programs
          run is used.
        type: raw
      imagefleet_runtime_archive:
        description: A file on the controller to send in place of a runtime made from Debian, or a list
          with one for each architecture. It comes from the playbook C(imagefleet.linux.make_runtime),
          or is any tar archive with a C(bin/python3).
        type: raw
      imagefleet_runtime_mirror:
        description: The URL of the Debian mirror that the controller makes the runtime from. Without
          it, the Debian mirrors in the controller's own apt sources are tried, and then C(http://deb.debian.org/debian).
        type: raw
      imagefleet_runtime_cache:
        description: The folder in which the controller keeps the runtimes that it has made. Without it,
          that is C(imagefleet/runtime) below E(XDG_CACHE_HOME) or C(~/.cache).
        type: raw
      imagefleet_relay:
        description: With V(controller), the host opens no connection to a repository or mirror. The controller
          fetches what the host asks for, and sends it through the host's Ansible connection.
        type: raw
        default: none
        version_added: 1.2.0
      imagefleet_relay_sources:
        description: A list of the URLs below which the controller may fetch for a relayed host. Those
          in C(sysupdate_transfers), C(sysext_images) and the download option C(mirrors) need not be listed.
        type: raw
        default: []
        version_added: 1.2.0
      imagefleet_relay_max_bandwidth:
        description: The most that the controller sends in a second to all relayed hosts together, such
          as C(10M) or C(80Mbit). It fetches for them no faster than that either.
        type: raw
        version_added: 1.2.0
      imagefleet_relay_cache:
        description: The folder in which the controller keeps what it has fetched for relayed hosts. Without
          it, that is C(imagefleet/relay) below E(XDG_CACHE_HOME) or C(~/.cache).
        type: raw
        version_added: 1.2.0
