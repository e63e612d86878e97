---
- name: Roll the fleet to a new version
  hosts: "{{ imagefleet_hosts | default('all') }}"
  gather_facts: false
  strategy: ansible.builtin.linear
  roles:
    - role: imagefleet.linux.rollout
      rollout_mode: rollout
