---
# Written by `make docs` from plugins/plugin_utils/_role_table. Change the table, not this file.
argument_specs:
  main:
    short_description: Make a host's signing keys, definitions and features match its variables
    version_added: 1.0.0
    author: The imagefleet.linux contributors
    description:
      - Fetches the features that are on for the version that the host runs, removes those that are off,
        and merges them where they are extensions. It never moves the OS to another version.
      - It registers C(sysupdate_result), with the return values of M(imagefleet.linux.sysupdate_configure).
      - A list or a mapping may also be given as text, as C(-e) and INI inventories do. A variable that
        is empty has its default. The role checks the values itself, which is why they have the type C(raw)
        here.
    options:
      sysupdate_features:
        description: A list turns exactly these features on; V([]) turns all off. A mapping of names to
          booleans touches only those that it names. Undefined or empty leaves features alone. Each variable
          C(sysupdate_features__NAME) adds the features that it lists, or switches those that it maps
          to booleans.
        type: raw
      sysupdate_component_features:
        description: The same for components, as a mapping from the name of the component.
        type: raw
        default: {}
      sysupdate_allow_unknown_features:
        description: Accept features that the host does not know, such as one that the next version brings.
        type: raw
        default: false
      sysupdate_transfers:
        description: A list of definitions to write, each with the options of M(imagefleet.linux.sysupdate_definition).
          With C(kind=feature) an entry defines a feature.
        type: raw
        default: []
      sysupdate_keys:
        description: A list of the public keys to trust. Each is a file on the controller, binary or armoured,
          or the armoured text itself. They replace the keyring in C(/etc/systemd). An empty list leaves
          it alone.
        type: raw
        default: []
      sysupdate_keep_vendor_keys:
        description: Go on trusting the keyring in C(/usr/lib/systemd) beside O(sysupdate_keys).
        type: raw
        default: true
      sysupdate_components:
        description: Turns components on and off, as a mapping of names to booleans. One that is off keeps
          its files, but gets no update.
        type: raw
        default: {}
        version_added: 1.1.0
      sysupdate_update_components:
        description: V(true) updates every component that is on to its newest version, and a list those
          that it names.
        type: raw
        default: false
      sysupdate_mask_timers:
        description: V(true) stops and masks the timers with which systemd updates and reboots the host,
          under all their names. V(false) takes the masks away. Undefined leaves the timers alone.
        type: raw
        version_added: 1.1.0
      sysupdate_tolerate:
        description: A list of the risks that an update may take. Without V(sealed_disk), a new kernel
          is refused where the disk is sealed to the installed ones and nothing renews that. Without V(no_fallback),
          a kernel is refused that cannot have a boot counter. Rollouts go by C(rollout_tolerate) instead.
        type: raw
        default: []
        version_added: 1.2.0
      sysupdate_merge:
        description: Refresh the merged extensions, once, after all files are in place.
        type: raw
        default: true
      sysupdate_download:
        description: A mapping of the download options of M(imagefleet.linux.sysupdate_configure), such
          as C(mirrors), C(proxy) or C(keyring).
        type: raw
        default: {}
      sysupdate_boot_loader:
        description: The host's boot loader, if that is not systemd-boot. The role C(imagefleet.linux.rollout)
          reads it too.
        type: raw
        version_added: 1.2.0
        options:
          type:
            description: Which loader starts the host.
            type: raw
            required: true
            choices:
              - systemd-boot
              - grub
              - u-boot
          entry:
            description: Under GRUB and U-Boot, the name of a version's entry, such as V(os_@v).
            type: raw
          shared_directory:
            description: A directory that all versions see, for the record of rollouts.
            type: raw
          environment:
            description: The path of C(grubenv) or C(fw_env.config), if it is not the usual one.
            type: raw
          default_variable:
            description: Another name for the loader's variable C(saved_entry).
            type: raw
          next_variable:
            description: Another name for the loader's variable C(next_entry).
            type: raw
      sysupdate_root:
        description: The directory to treat as the host's root file system.
        type: raw
        default: /
