---
# Written by `make docs` from plugins/plugin_utils/_role_table. Change the table, not this file.
imagefleet_runtime: auto # noqa: var-naming[no-role-prefix]
imagefleet_runtime_state: present # noqa: var-naming[no-role-prefix]
imagefleet_relay: none # noqa: var-naming[no-role-prefix]
imagefleet_relay_sources: [] # noqa: var-naming[no-role-prefix]
