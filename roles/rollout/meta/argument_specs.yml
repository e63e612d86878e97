---
argument_specs:
  main:
    short_description: Take a fleet to a new version in waves, and back when it is bad
    version_added: 1.0.0
    author: The imagefleet.linux contributors
    description:
      - Surveys the hosts, pins one version for each image, downloads it everywhere, and then switches and checks the
        hosts wave by wave. A host that fails its checks goes back to its previous version.
      - The role's last task fails every host that is not where it should be. It registers C(rollout_result) for each
        host and C(rollout_report) for the run.
      - The variables for waves, failure limits, soak, pause and reports are read from the play's first host. All
        others may differ from host to host.
    options:
      rollout_mode:
        description: >-
          V(rollout) updates, V(stage) only downloads, and V(rollback) returns hosts to their previous version.
        type: str
        choices: [rollout, stage, rollback]
        default: rollout
      rollout_version:
        description: The version to go to. Quote it. By default, the newest that all hosts of an image can get.
        type: raw
      rollout_component:
        description: The sysupdate component to update, instead of the OS.
        type: str
      rollout_root:
        description: The directory to treat as the host's root file system. By default C(sysupdate_root), else C(/).
        type: path
      rollout_transfer_options:
        description: >-
          Options of M(imagefleet.linux.sysupdate_transfer) that select and fetch transfers, such as C(keyring) or
          C(mirrors). By default C(sysupdate_download).
        type: dict
      rollout_retry_bad:
        description: Try a version on hosts where it was marked bad.
        type: bool
        default: false
      rollout_tolerate:
        description: The risks that are only warned of. Any other fails the host in the survey.
        type: list
        elements: str
        choices: [no_guard, no_fallback, lost_extensions]
        default: [no_guard]
      rollout_next_release:
        description: >-
          The os-release fields in which the new version differs, for judging extensions.
        type: dict
        default: {}
      rollout_parallel_downloads:
        description: How many hosts download at once. Ansible's forks limit this too.
        type: int
        default: 10
      rollout_stage_timeout:
        description: Seconds after which a host that is still downloading counts as unreachable.
        type: int
        default: 14400
      rollout_progress_interval:
        description: Seconds between lines of download progress. 0 prints none.
        type: int
        default: 15
      rollout_waves:
        description: >-
          A list of the largest size of each wave, as counts or percentages of the hosts to update. The last one
          repeats. The first wave is the canary, taken from each image, unless it is V(100%).
        type: raw
        default: [1, "10%", "25%"]
      rollout_max_failures:
        description: The run halts when more hosts than this count, or percentage of all hosts, have failed.
        type: raw
        default: 0
      rollout_failure_domain:
        description: The name of the host variable, such as C(rack), that holds a host's failure domain.
        type: str
      rollout_max_down_per_domain:
        description: How many hosts of one failure domain may be down at once.
        type: int
        default: 1
      rollout_windows:
        description: >-
          When a host may be taken out of service. Each has C(start) and C(end), and optionally C(days) and C(timezone).
          With none, any time will do.
        type: list
        elements: dict
        default: []
      rollout_timezone:
        description: The IANA time zone of windows that name none.
        type: str
        default: UTC
      rollout_soak:
        description: Seconds that updated hosts serve before their health checks run again and the run goes on.
        type: int
        default: 0
      rollout_pause:
        description: Seconds to wait between waves.
        type: int
        default: 0
      rollout_revert_on_halt:
        description: When the run halts, take back the hosts that it updated.
        type: bool
        default: false
      rollout_drain_tasks:
        description: A file of tasks that take a host out of service. They must be safe to run twice.
        type: str
      rollout_undrain_tasks:
        description: A file of tasks that put a host back in service. They must be safe to run twice.
        type: str
      rollout_health_checks:
        description: >-
          Each has one of C(unit), C(url), C(command) and C(tasks). With none, a unit that has failed now and had
          not before is unhealthy.
        type: list
        elements: dict
        default: []
      rollout_health_retries:
        description: How often a failed check is tried again, unless it says otherwise.
        type: int
        default: 5
      rollout_health_delay:
        description: Seconds between those tries.
        type: int
        default: 5
      rollout_log_command:
        description: >-
          A shell command whose output is saved as a bad host's log, instead of the journal of the failed boot.
        type: str
      rollout_reboot:
        description: Whether the new version needs a reboot. By default the OS does and a component does not.
        type: bool
      rollout_reboot_command:
        description: The shell command that reboots a host, run on it.
        type: str
        default: systemctl reboot
      rollout_reboot_tasks:
        description: A file of tasks that reboot a host, instead of that command.
        type: str
      rollout_reboot_timeout:
        description: >-
          Seconds that one reboot may take. Also the limit for any other step on a host, besides downloads and checks.
        type: int
        default: 600
      rollout_boot_tasks:
        description: >-
          For other boot loaders, a file of tasks that make C(rollout_context.version) boot once, good or bad, as
          C(rollout_context.boot_state) says.
        type: str
      rollout_guard:
        description: How the new version is given the timer that reboots it unless it is confirmed.
        type: str
        choices: [auto, credentials, etc, none]
        default: auto
      rollout_guard_deadline:
        description: Seconds after its boot at which an unconfirmed host goes back by itself.
        type: int
        default: 600
      rollout_refresh:
        description: The kinds of extension to merge again when there is no reboot.
        type: list
        elements: str
        choices: [sysext, confext]
        default: [sysext]
      rollout_restart_units:
        description: The units to restart when there is no reboot.
        type: list
        elements: str
        default: []
      rollout_report_dir:
        description: The directory on the controller for reports and logs, relative to the working directory.
        type: path
        default: rollout-reports
