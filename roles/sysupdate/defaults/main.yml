---
sysupdate_root: /
sysupdate_keys: []
sysupdate_keep_vendor_keys: true
sysupdate_transfers: []
sysupdate_component_features: {}
sysupdate_allow_unknown_features: false
sysupdate_components: {}
sysupdate_update_components: false
sysupdate_merge: true
sysupdate_download: {}
