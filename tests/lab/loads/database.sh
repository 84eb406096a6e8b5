# shellcheck shell=bash
# SQLite on ext4: a table larger than the SSD, then small transactions that each sync, on skewed keys.
dev=${dev:?is the empty disk to work on}
mkfs.ext4 -q -b 4096 -E nodiscard,lazy_itable_init=1,lazy_journal_init=1 -J size=64 "$dev"
mount -o noinit_itable "$dev" /mnt
sqlite3 /mnt/db 'pragma journal_mode=off; create table t(k integer primary key, v);
  insert into t select value, randomblob(900) from generate_series(0, 119999)' >/dev/null
for round in 1 2 3; do
  sync; echo 3 >/proc/sys/vm/drop_caches
  awk -v seed="$round" 'BEGIN {
    srand(seed); print "pragma journal_mode=wal; pragma synchronous=full;"
    for (i = 0; i < 3000; i++)
      printf "update t set v = randomblob(900) where k = %d;\n", int(120000 * rand() ^ 4) * 7919 % 120000
  }' | sqlite3 /mnt/db >/dev/null
done
umount /mnt
