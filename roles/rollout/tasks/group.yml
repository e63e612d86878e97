---
# Ansible runs includes in the order in which hosts first ask for them. So every host of a group asks for all of its
# waves, and only then do the hosts of one wave part from the rest.
- name: Queue the waves of one group
  ansible.builtin.include_tasks: wave.yml
  loop: "{{ __rollout_group }}"
  loop_control:
    loop_var: __rollout_wave
  when: __rollout_plan.wave_of[inventory_hostname] | default(0) in __rollout_group
