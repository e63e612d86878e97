---
- name: Take the declared features, keys and extensions through the waves
  hosts: "{{ imagefleet_hosts | default('all') }}"
  gather_facts: false
  strategy: ansible.builtin.linear
  tasks:
    - name: Run the rollout role
      ansible.builtin.import_role:
        name: imagefleet.linux.rollout
        # The role checks each host's variables itself, and gives a host with a bad one its line in the report.
        rolespec_validate: false
      vars:
        rollout_mode: apply
