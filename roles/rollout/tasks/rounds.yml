---
# Hosts are taken through their steps by processes of their own. A round runs the tasks that some of them need, and
# then waits until there are more. The number of these loop variables tells a round how deep in batches it is.
- name: Queue rounds
  ansible.builtin.include_tasks: round.yml
  loop: "{{ range(__rollout_next.rounds) | list }}"
  loop_control:
    loop_var: __rollout_round_{{ __rollout_next.depth }}

- name: Go on with more rounds
  ansible.builtin.include_tasks: rounds.yml
  when: __rollout_next.goes_on
