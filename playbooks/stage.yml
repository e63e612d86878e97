---
- name: Download a new version to the fleet, without switching to it
  hosts: "{{ imagefleet_hosts | default('all') }}"
  gather_facts: false
  strategy: ansible.builtin.linear
  roles:
    - role: imagefleet.linux.rollout
      rollout_mode: stage
