---
- name: Show where the fleet stands
  hosts: "{{ imagefleet_hosts | default('all') }}"
  gather_facts: false
  strategy: ansible.builtin.linear
  tasks:
    - name: Read versions, features and extensions
      imagefleet.linux.rollout_step:
        step: read_status

    - name: Print the table  # noqa: run-once[task]
      imagefleet.linux.rollout_step:
        step: print_status
      run_once: true
