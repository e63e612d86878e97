---
# Written by `make docs` from plugins/plugin_utils/_role_table. Change the table, not this file.
sysupdate_component_features: {}
sysupdate_allow_unknown_features: false
sysupdate_transfers: []
sysupdate_keys: []
sysupdate_keep_vendor_keys: true
sysupdate_components: {}
sysupdate_update_components: false
sysupdate_tolerate: []
sysupdate_merge: true
sysupdate_download: {}
sysupdate_root: /
