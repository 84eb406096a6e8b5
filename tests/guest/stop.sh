#!/bin/bash
# An instance starts and stops with no temporary folder, and a stop loses no write if lsblk fails.
# shellcheck source=tests/guest/instance.sh
source /run/source/tests/guest/instance.sh

# Everything outside /run and /mnt is read-only in the guest.
export TMPDIR=/tmp
if mktemp; then false; fi

# The script's pauses take no time, and each uses up half of its patience.
# shellcheck disable=SC2317 # systemd/instance calls it
instance() (
  sleep() { SECONDS=$((SECONDS + 45)); }
  export -f sleep
  exec /run/bin/instance "$@"
)

hybridctl format --ssd /dev/vda --hdd /dev/vdb
mkdir /mnt/{one,'two words'}
start_instance policy=lru
mkfs.ext4 -q /dev/nbd0
mount /dev/nbd0 /mnt/one
mkdir /mnt/one/inner
mount --bind /mnt/one /mnt/one/inner
mount /dev/nbd0 '/mnt/two words'
stop_instance
if grep nbd0 /proc/mounts; then false; fi

echo "lsblk fails once, and the stop unmounts at its next try"
start_instance policy=lru
mount /dev/nbd0 /mnt/one
stand_in lsblk 'rm /run/bin/lsblk; exit 1'
stop_instance 2>/run/errors
if grep nbd0 /proc/mounts; then false; fi
grep 'Cannot list' /run/errors

echo "lsblk always fails, and the filesystem is flushed before it is cut off"
start_instance policy=lru
mount /dev/nbd0 /mnt/one
echo unflushed >/mnt/one/file
stand_in lsblk 'exit 1'
stop_instance 2>/run/errors
grep 'still in use' /run/errors
umount /mnt/one
rm /run/bin/lsblk
start_instance policy=lru
mount /dev/nbd0 /mnt/one
[ "$(cat /mnt/one/file)" = unflushed ]
stop_instance
