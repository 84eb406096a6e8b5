#!/bin/bash
# heat.sh CACHE MAP-RAM [PARAMETER...]: in the guest, runs ./load on a cold write-back cache.
# shellcheck source=tests/guest/common.sh
source /run/source/tests/guest/common.sh
export DM_DISABLE_UDEV=1
cache=$1 map_ram=$2
shift 2
ssd_sectors=$(blockdev --getsz /dev/vda) hdd_sectors=$(blockdev --getsz /dev/vdb)
bcache=/sys/block/bcache0/bcache

map() {
  dmsetup create "$1" --table "0 $2"
  dmsetup mknodes
  device=/dev/mapper/$1
}

case $cache in
none) device=/dev/vdb ;;
bcache)
  make-bcache --bucket 64k --writeback -C /dev/vda -B /dev/vdb
  for disk in vda vdb; do echo /dev/$disk >/sys/fs/bcache/register; done
  until [ -e $bcache/cache ]; do sleep 0.2; done
  # Emulation makes the SSD look congested, and bcache would bypass it.
  echo 0 >$bcache/cache/congested_read_threshold_us
  echo 0 >$bcache/cache/congested_write_threshold_us
  device=/dev/bcache0
  ;;
dm-cache)
  map meta "4096 linear /dev/vda 0"
  map data "$((ssd_sectors - 4096)) linear /dev/vda 4096"
  map cache "$hdd_sectors cache /dev/mapper/meta /dev/mapper/data /dev/vdb 128 \
    2 metadata2 writeback smq 0"
  ;;
dm-writecache) map cache "$hdd_sectors writecache s /dev/vdb /dev/vda 512 0" ;;
hybrid)
  hybridctl format --ssd /dev/vda --hdd /dev/vdb --map-ram "$map_ram"
  serve mode=writeback "$@"
  # Like the peers' disks, the device keeps the kernel's default scheduler.
  nbd-client -unix /run/nbd /dev/nbd0
  device=/dev/nbd0
  ;;
esac

cat ssd.json hdd.json >before
began=$SECONDS
dev=$device bash -e load
echo $((SECONDS - began)) >seconds

case $cache in
bcache)
  echo 0 >$bcache/writeback_percent
  echo 1 >$bcache/writeback_delay
  echo 1 >$bcache/writeback_running
  until grep -qx clean $bcache/state || grep -qx 0.0k $bcache/dirty_data; do sleep 1; done
  ;;
dm-cache)
  dmsetup message cache 0 migration_threshold 65536
  until [ "$(dmsetup status cache | cut -d' ' -f14)" = 0 ]; do sleep 1; done
  ;;
dm-writecache)
  dmsetup message cache 0 flush_on_suspend
  dmsetup suspend cache
  ;;
hybrid) hybridctl drain --control /run/control ;;
esac
# What is left in the drive's own buffer counts too.
sync /dev/vdb
sleep 1
cat ssd.json hdd.json >after
