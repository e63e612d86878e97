---
# Written by `make docs` from plugins/plugin_utils/_role_table. Change the table, not this file.
sysext_persist: true
sysext_reload: true
sysext_fail_on_broken: false
sysext_allow_hiding: false
sysext_restart_units: []
sysext_download: {}
sysext_root: '{{ sysupdate_root | default(''/'', true) }}'
