---
# When a task of the operator's that has run_once or any_errors_fatal fails, Ansible fails every other host too, with
# run_once twice over. The two rescues let those hosts go on.
- name: Outlast a second failure of another host
  block:
    - name: Outlast the failure of another host
      block:
        - name: Pick the hosts that have tasks to run
          ansible.builtin.include_tasks: "{{ __rollout_next.file | default('') }}"
          when: inventory_hostname in __rollout_next.hosts
      rescue:
        - name: Go on
          ansible.builtin.meta: noop
  rescue:
    - name: Go on
      ansible.builtin.meta: noop

- name: Follow the hosts
  imagefleet.linux.rollout_step:
    step: wait
    directory: "{{ __rollout_run.directory }}"
  timeout: 0
  run_once: true # noqa: run-once[task]
  register: __rollout_next
