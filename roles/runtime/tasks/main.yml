---
- name: See that the host has Python and gpgv
  imagefleet.linux.runtime_setup:
    state: "{{ imagefleet_runtime_state }}"
