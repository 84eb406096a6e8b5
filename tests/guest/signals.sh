#!/bin/bash
# Signals interrupt writers while the kernel sends their requests, and the mount must survive.
# shellcheck source=tests/guest/instance.sh
source /run/source/tests/guest/instance.sh
scheduler=/sys/block/nbd0/queue/scheduler

uname -r
hybridctl format --ssd /dev/vda --hdd /dev/vdb
start_instance policy=lru
# This is what a tuning rule would do.
echo mq-deadline >$scheduler || true
mkfs.ext4 -q -b 4096 /dev/nbd0
mount /dev/nbd0 /mnt

python3 /run/source/tests/guest/signalled_writers.py /mnt &
writers=$!
# A broken connection can leave the writers waiting for ever, so the kernel's log is watched too.
while kill -0 $writers 2>/dev/null; do
  if dmesg | grep -E 'Unexpected reply|Dead connection|I/O error'; then false; fi
  sleep 1
done
wait $writers
# A kernel without the fault gets this far under any scheduler.
grep -F '[none]' $scheduler

stop_instance
# The device's next user may choose again.
echo mq-deadline >$scheduler
