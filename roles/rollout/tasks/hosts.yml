---
- name: Switch and check the hosts of wave {{ __rollout_wave }}
  imagefleet.linux.rollout_step:
    step: start
    settings: "{{ __rollout_settings }}"
  when: inventory_hostname in __rollout_turn.admitted
  register: __rollout_host

- name: Hand over to the operator's tasks
  ansible.builtin.include_tasks: hook.yml
  when: __rollout_host.tasks is defined

- name: Take the next turn
  ansible.builtin.include_tasks: turn.yml
