---
sysext_root: "{{ sysupdate_root | default('/') }}"
sysext_persist: true
sysext_reload: true
sysext_fail_on_broken: false
sysext_allow_hiding: false
sysext_restart_units: []
sysext_download: {}
