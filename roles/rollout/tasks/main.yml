---
# No host fails before the last task: the steps record what went wrong, so that the report covers every host.
- name: Take the fleet through the run
  # Whatever the play says, each host is judged by its own results alone, and our own time limits hold.
  any_errors_fatal: false
  ignore_errors: false
  ignore_unreachable: false
  run_once: false
  block:
    - name: Begin the run
      imagefleet.linux.rollout_step:
        step: begin
      run_once: true # noqa: run-once[task] - the step refuses the free strategy
      register: __rollout_run

    - name: Survey the hosts
      imagefleet.linux.rollout_step:
        step: survey
        directory: "{{ __rollout_run.directory | default('') }}"
      timeout: 0

    - name: Pin the versions, plan, and follow the hosts
      imagefleet.linux.rollout_step:
        step: pin
        directory: "{{ __rollout_run.directory }}"
      timeout: 0
      run_once: true # noqa: run-once[task]
      register: __rollout_next

    # Ansible forks for each host even to skip a task, so the tasks that a run may not need are behind this one.
    - name: Go on from the survey
      ansible.builtin.include_tasks: work.yml
      when: __rollout_next.goes_on or __rollout_next.may_fail

    - name: Write the report
      imagefleet.linux.rollout_step:
        step: report
        directory: "{{ __rollout_run.directory }}"
      run_once: true # noqa: run-once[task]
      register: rollout_report

- name: Fail each host that is not where it should be
  imagefleet.linux.rollout_step:
    step: conclude
    directory: "{{ __rollout_run.directory }}"
  timeout: 0
  run_once: false
  register: rollout_result
