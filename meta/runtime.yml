---
requires_ansible: ">=2.17.0"
action_groups:
  all:
    - os_release_facts
    - sysext_configure
    - sysext_info
    - sysext_merge
    - sysupdate_boot
    - sysupdate_configure
    - sysupdate_definition
    - sysupdate_feature
    - sysupdate_info
    - sysupdate_mirror
    - sysupdate_promote
    - sysupdate_transfer
  download:
    - sysext_configure
    - sysupdate_configure
    - sysupdate_feature
    - sysupdate_info
    - sysupdate_mirror
    - sysupdate_promote
    - sysupdate_transfer
