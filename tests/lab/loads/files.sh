# shellcheck shell=bash
# A file server's day on ext4: small files arrive, and are walked and read again and again,
# while large ones stream past. Needs no more than coreutils.
dev=${dev:?is the empty disk to work on}
cold() { sync; echo 3 >/proc/sys/vm/drop_caches; }
mkfs.ext4 -q -b 4096 -E nodiscard,lazy_itable_init=1,lazy_journal_init=1 -J size=64 "$dev"
mount -o noinit_itable "$dev" /mnt
head -c 16M /dev/urandom >/run/noise
for d in $(seq 120); do
  mkdir "/mnt/d$d"
  head -c 300K /run/noise | split -b $((2 + d % 12))K - "/mnt/d$d/f"
  [ $((d % 10)) != 0 ] || sync
done
for round in 1 2 3; do
  for _ in $(seq 8); do cat /run/noise; done >"/mnt/video$round"
  cold; find /mnt -size +1k >/dev/null
  cold; cat "/mnt/video$round" >/dev/null
  cold; find /mnt/d* -type f | shuf --random-source=/run/noise | xargs cat >/dev/null
done
umount /mnt
