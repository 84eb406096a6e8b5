# shellcheck shell=bash
# Runs the real systemd/instance in the guest, which has neither systemd nor udev.
# shellcheck source=tests/guest/common.sh
source /run/source/tests/guest/common.sh

export NBDKIT_HYBRID_TEST_ROOT=/run/root
PATH=/run/bin:$PATH
mkdir -p /run/{bin,nbdkit-hybrid/data,root/etc/nbdkit-hybrid}
printf '%s\n' ssd=/dev/vda hdd=/dev/vdb >/run/root/etc/nbdkit-hybrid/data.conf
ln -s /run/{nbd,pid} /run/nbdkit-hybrid/data
cp /run/source/systemd/instance /run/bin
cp /run/build/systemd/nbdkit-hybrid-helper /run/bin/helper

# stand_in PROGRAM SCRIPT
stand_in() {
  printf '#!/bin/sh\n%s\n' "$2" >"/run/bin/$1"
  chmod +x "/run/bin/$1"
}

stand_in udevadm true
# With these two a mount's unit is named by its path, and stopping the unit unmounts it.
# shellcheck disable=SC2016
stand_in systemd-escape 'echo "$3"'
# shellcheck disable=SC2016
stand_in systemctl 'umount "$3"'

# Connects /dev/nbd0, which is the first free device.
start_instance() {
  serve "$@"
  MAINPID=$server instance connect data
}

stop_instance() {
  MAINPID=$server instance stop data
  kill "$server"
  wait "$server"
}
