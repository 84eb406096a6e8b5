#!/bin/bash
# heat.sh CACHE DEPTH [PARAMETER...]: in the guest, replays ./iolog through a cold write-back cache.
# shellcheck source=tests/guest/common.sh
source /run/source/tests/guest/common.sh
export DM_DISABLE_UDEV=1
cache=$1 depth=$2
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
  hybridctl format --ssd /dev/vda --hdd /dev/vdb
  attach "$@"
  device=/dev/nbd0
  ;;
esac

cp iolog /run/iolog
cat ssd.json hdd.json >before
fio --name=replay --read_iolog=/run/iolog --replay_redirect="$device" --replay_no_stall=1 \
  --direct=1 --ioengine=libaio --iodepth="$depth" --refill_buffers --output-format=json >fio.json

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
cat ssd.json hdd.json >after
