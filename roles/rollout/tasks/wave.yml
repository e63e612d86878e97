---
- name: Enter wave {{ __rollout_wave }}
  ansible.builtin.include_tasks: turn.yml
  when: __rollout_plan.wave_of[inventory_hostname] == __rollout_wave
