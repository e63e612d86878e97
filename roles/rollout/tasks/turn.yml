---
# A wave mostly needs one turn. It needs more for a soak, and when failures leave a domain less room than planned.
- name: Pick the next hosts of wave {{ __rollout_wave }}
  imagefleet.linux.rollout_step:
    step: admit
    wave: "{{ __rollout_wave }}"
  run_once: true # noqa: run-once[task]
  register: __rollout_turn

- name: Work on the hosts that were picked
  ansible.builtin.include_tasks: hosts.yml
  when: __rollout_turn.admitted | length > 0
