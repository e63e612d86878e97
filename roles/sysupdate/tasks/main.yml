---
- name: Bring keys, definitions and features in line
  imagefleet.linux.sysupdate_configure:
    root: "{{ sysupdate_root }}"
    signing_keys: "{{ sysupdate_keys }}"
    keep_vendor_keys: "{{ sysupdate_keep_vendor_keys }}"
    transfers: "{{ sysupdate_transfers }}"
    features: "{{ sysupdate_features | default(omit) }}"
    component_features: "{{ sysupdate_component_features }}"
    allow_unknown: "{{ sysupdate_allow_unknown_features }}"
    components: "{{ sysupdate_components }}"
    update_components: "{{ sysupdate_update_components }}"
    mask_timers: "{{ sysupdate_mask_timers | default(omit) }}"
    merge: "{{ sysupdate_merge }}"
  module_defaults:
    imagefleet.linux.sysupdate_configure: "{{ sysupdate_download }}"
  register: sysupdate_result

- name: Report what stays of features that are off
  ansible.builtin.debug:
    msg: "{{ item.name }} stays: it is {{ item.reason }}"
  loop: "{{ sysupdate_result.kept }}"
  loop_control:
    label: "{{ item.name }}"
