---
- name: Make each host's keys, features and extensions match its variables
  hosts: "{{ imagefleet_hosts | default('all') }}"
  gather_facts: false
  roles:
    - role: imagefleet.linux.sysupdate
    - role: imagefleet.linux.sysext
