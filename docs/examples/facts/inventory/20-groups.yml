---
plugin: ansible.builtin.constructed
# A host with no cached facts, or no image, just joins no group.
strict: false
keyed_groups:
  - prefix: image
    key: os_release.image_id | default([], true)
  - prefix: version
    key: os_release.image_version | default(os_release.version_id, true) | default([], true)
  - prefix: like
    key: "[os_release.id] + os_release.id_like"
groups:
  unsupported: os_release.support_ended
  before_2: os_release.image_version is imagefleet.linux.version('2', '<')
