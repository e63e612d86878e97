---
imagefleet_runtime: auto # noqa: var-naming[no-role-prefix]
imagefleet_runtime_state: present # noqa: var-naming[no-role-prefix]
