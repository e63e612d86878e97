---
- name: Install, mask and merge extensions
  imagefleet.linux.sysext_configure:
    root: "{{ sysext_root }}"
    images: "{{ sysext_images | default(omit) }}"
    sysext:
      state: "{{ sysext_state | default(omit) }}"
      mutable: "{{ sysext_mutable | default(omit) }}"
      noexec: "{{ sysext_noexec | default(omit) }}"
      force: "{{ sysext_force | default(omit) }}"
      image_policy: "{{ sysext_image_policy | default(omit) }}"
    confext: "{{ sysext_confext | default(omit) }}"
    persist: "{{ sysext_persist }}"
    reload: "{{ sysext_reload }}"
    fail_on_broken: "{{ sysext_fail_on_broken }}"
    allow_hiding: "{{ sysext_allow_hiding }}"
    restart_units: "{{ sysext_restart_units }}"
  module_defaults:
    imagefleet.linux.sysext_configure: "{{ sysext_download }}"
  register: sysext_result
  when: >-
    sysext_images is defined or sysext_confext is defined or sysext_state is defined or sysext_mutable is defined
    or sysext_noexec is defined or sysext_force is defined or sysext_image_policy is defined
