#!/bin/bash
# Pulls the SSD off the PCI bus under a mounted ext4, which must go on from the HDD.
# shellcheck source=tests/guest/common.sh
source /run/source/tests/guest/common.sh

head -c 2000000 <(seq 99999999) >/run/file
hybridctl format --ssd /dev/vda --hdd /dev/vdb
attach policy=lru mode=writethrough
mkfs.ext4 -q /dev/nbd0
mount -o errors=remount-ro /dev/nbd0 /mnt
dd if=/run/file of=/mnt/before conv=fsync bs=1M status=none
[ "$(counter cached_blocks)" -gt 0 ]

echo 1 >"$(realpath /sys/block/vda/device/..)/remove"
[ ! -e /sys/block/vda ]
dd if=/run/file of=/mnt/after conv=fsync bs=1M status=none
echo 3 >/proc/sys/vm/drop_caches
cmp /run/file /mnt/before
[[ $(hybridctl status --control /run/control --json) =~ \"ssd_failed\":\ *true ]]
umount /mnt
detach

e2fsck -fn /dev/vdb
mount -o ro /dev/vdb /mnt
cmp /run/file /mnt/before
cmp /run/file /mnt/after
umount /mnt
