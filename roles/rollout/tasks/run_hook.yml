---
- name: Run tasks for the whole fleet, and catch their failure
  block:
    - name: Run the tasks to {{ __rollout_next.title }}
      ansible.builtin.include_tasks:
        file: "{{ __rollout_file }}"
        apply:
          delegate_to: localhost
          become: false
          # The failure of a task with run_once would be that of every host.
          ignore_errors: "{{ __rollout_next.ignore_errors }}"
      loop: "{{ __rollout_next.tasks }}"
      loop_control:
        loop_var: __rollout_file
      vars:
        # The keyword above yields to this variable, which an inventory may set for all hosts. With no value, it
        # leaves the choice to the keywords, so a task that asks for become itself still gets it.
        ansible_become: null
        rollout_context: "{{ __rollout_next.context }}"

    - name: Note that they have ended
      imagefleet.linux.rollout_step:
        step: end_run_hook
        directory: "{{ __rollout_run.directory }}"
        ignored_before: "{{ __rollout_next.ignored_before if __rollout_next.ignore_errors else omit }}"
  rescue:
    - name: Note the failure
      imagefleet.linux.rollout_step:
        step: end_run_hook
        directory: "{{ __rollout_run.directory }}"
        failure:
          task: "{{ ansible_failed_task.name | default('') }}"
          msg: "{{ ansible_failed_result.msg | default('') }}"
          stderr: "{{ ansible_failed_result.stderr | default('') }}"
          # A rescue sees all, whatever no_log says. One that cannot be worked out here counts as true.
          hidden: >-
            {{ ansible_failed_task.no_log | default(true) not in [false, none]
               or ansible_failed_result._ansible_no_log | default(false) }}
