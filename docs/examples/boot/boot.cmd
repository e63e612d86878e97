# Trial boots for imagefleet.linux. Make boot.scr of this with: mkimage -T script -C none -d boot.cmd boot.scr
#
# An entry such as os_2 is the files vmlinuz-os_2 and, if there is one, initrd-os_2 at the top of the partition that
# holds boot.scr, and the root partition with the label os_2.

# With panic=10 a kernel that fails reboots, and the next boot is the old version.
kernel_options="ro panic=10"
boot_partition="${devnum}:${distro_bootpart}"

# A power cut can tear an environment that has only one copy. U-Boot then starts with its built-in one.
if test -z "${saved_entry}"; then
    if load ${devtype} ${boot_partition} ${kernel_addr_r} /imagefleet/default.env; then
        env import -t ${kernel_addr_r} ${filesize} saved_entry
    fi
fi
chosen_entry="${saved_entry}"

# The try is used up before it starts. If that cannot be written down, there is no try.
if test -n "${next_entry}"; then
    tried_entry="${next_entry}"
    setenv next_entry
    if saveenv; then
        chosen_entry="${tried_entry}"
    fi
fi

setenv bootargs "root=PARTLABEL=${chosen_entry} ${kernel_options}"
if load ${devtype} ${boot_partition} ${kernel_addr_r} /vmlinuz-${chosen_entry}; then
    if load ${devtype} ${boot_partition} ${ramdisk_addr_r} /initrd-${chosen_entry}; then
        booti ${kernel_addr_r} ${ramdisk_addr_r}:${filesize} ${fdtcontroladdr}
    else
        booti ${kernel_addr_r} - ${fdtcontroladdr}
    fi
fi

# U-Boot would wait at its prompt for ever.
sleep 5
reset
