---
- name: Run the rounds
  ansible.builtin.import_tasks: rounds.yml

- name: Tell Ansible what each host runs now
  imagefleet.linux.rollout_step:
    step: tell_facts
    directory: "{{ __rollout_run.directory }}"
