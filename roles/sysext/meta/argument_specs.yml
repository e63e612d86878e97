---
# Written by `make docs` from plugins/plugin_utils/_role_table. Change the table, not this file.
argument_specs:
  main:
    short_description: Install, mask and merge system and configuration extensions
    version_added: 1.0.0
    author: The imagefleet.linux contributors
    description:
      - Brings a host's extensions in line with these variables, and makes systemd merge them in the same
        way at boot.
      - It does nothing unless O(sysext_images), O(sysext_confext) or one of the merge settings is defined.
        A merge setting that is not defined stays as it is on the host.
      - It registers C(sysext_result), with the return values of M(imagefleet.linux.sysext_configure).
      - A list or a mapping may also be given as text, as C(-e) and INI inventories do. A variable that
        is empty has its default. The role checks the values itself, which is why they have the type C(raw)
        here.
    options:
      sysext_images:
        description: A list of the extensions to install, remove or mask. Others on the host stay, and
          are merged too. An empty list merges the sysexts that are there. Each variable C(sysext_images__NAME)
          adds entries, or changes those of the same name.
        type: raw
        options:
          name:
            description: The extension's name, without C(.raw).
            type: raw
            required: true
          kind:
            description: V(sysext), unless it is a V(confext).
            type: raw
            choices:
              - sysext
              - confext
          state:
            description: V(present), unless it is to be V(masked) or V(absent).
            type: raw
            choices:
              - present
              - masked
              - absent
          url:
            description: Where the host downloads the image, which may be compressed.
            type: raw
          src:
            description: The image as a file on the controller, which may be compressed.
            type: raw
          checksum:
            description: The SHA-256 of the file as it is served. Required for a URL.
            type: raw
          files:
            description: Files that become the extension, in place of an image.
            type: raw
            version_added: 1.2.0
            options:
              dest:
                description: The path of the file once it is merged.
                type: raw
                required: true
              content:
                description: Its text.
                type: raw
              src:
                description: A file on the controller that it is a copy of.
                type: raw
              template:
                description: A template on the controller, which is rendered for each host.
                type: raw
              mode:
                description: In octal and in quotes. By default that of the host's file, or else V(0644).
                type: raw
              owner:
                description: A user's name or number. By default that of the host's file, or else root.
                type: raw
              group:
                description: The same for the group.
                type: raw
          restart_units:
            description: Units to restart when this extension comes, goes or changes.
            type: raw
      sysext_state:
        description: Whether the sysexts are V(merged) or V(unmerged). The first if it is not defined.
        type: raw
      sysext_mutable:
        description: 'The mutable mode of C(/usr) and C(/opt): V(no), V(auto), V(yes), V(import), V(ephemeral)
          or V(ephemeral-import).'
        type: raw
      sysext_noexec:
        description: V(true) forbids running programs from C(/usr) and C(/opt) while sysexts are merged.
        type: raw
      sysext_force:
        description: V(true) merges sysexts whose release data does not fit the host.
        type: raw
      sysext_image_policy:
        description: What protection sysext images must have, such as V(root=signed+absent:usr=signed+absent).
        type: raw
      sysext_confext:
        description: A mapping with C(state), C(mutable), C(noexec), C(force) and C(image_policy) for
          confexts.
        type: raw
        options:
          state:
            description: As O(sysext_state).
            type: raw
            choices:
              - merged
              - unmerged
          mutable:
            description: As O(sysext_mutable), for C(/etc).
            type: raw
          noexec:
            description: As O(sysext_noexec), for C(/etc).
            type: raw
          force:
            description: As O(sysext_force).
            type: raw
          image_policy:
            description: As O(sysext_image_policy).
            type: raw
      sysext_persist:
        description: Make systemd bring about the same state at boot.
        type: raw
        default: true
      sysext_reload:
        description: Reload the service manager when an extension asks for it and before units restart,
          and restart the units that an extension names in its release file.
        type: raw
        default: true
      sysext_fail_on_broken:
        description: Fail if an extension on the host is broken, instead of skipping it with a warning.
        type: raw
        default: false
      sysext_allow_hiding:
        description: Merge an extension even if it hides a directory of the host, instead of failing.
        type: raw
        default: false
        version_added: 1.1.0
      sysext_restart_units:
        description: A list of units to restart when any extension comes, goes or changes.
        type: raw
        default: []
      sysext_download:
        description: A mapping of the download options of M(imagefleet.linux.sysext_configure), such as
          C(proxy).
        type: raw
        default: {}
      sysext_root:
        description: The directory to treat as the host's root. By default C(sysupdate_root), or else
          V(/).
        type: raw
