#include "core/devices/probe.h"

#include <blkid.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#define BLKID_SECTOR 512
#define AMBIVALENT (-2)
#define MOST_SIGNATURES 1024 /* ZFS has the most, with up to 512 */

static blkid_probe start_probe(int fd) {
  /* After a write through a partition, or to a loop device's file, this device's page cache is
   * stale, and libblkid would report what the disk used to hold. */
  posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED);
  blkid_probe probe = blkid_new_probe();
  if (probe && blkid_probe_set_device(probe, fd, 0, 0)) {
    blkid_free_probe(probe);
    return NULL;
  }
  return probe;
}

static const char *value_of(blkid_probe probe, const char *name) {
  const char *value;
  return blkid_probe_lookup_value(probe, name, &value, NULL) ? NULL : value;
}

static const char *article(const char *word) {
  return strchr("aeiox", word[0]) || !strncmp(word, "nt", 2) || !strncmp(word, "LVM", 3) ? "an"
                                                                                         : "a";
}

static bool describe(blkid_probe probe, struct device_contents *contents) {
  const char *type = value_of(probe, "TYPE"), *usage = value_of(probe, "USAGE");
  const char *kind = usage && !strcmp(usage, "filesystem") ? "filesystem" : "signature";
  if (!type) {
    type = value_of(probe, "PTTYPE");
    kind = "partition table";
    contents->is_partition_table = type;
  }
  if (type)
    snprintf(contents->text, sizeof contents->text, "%s %s %s", article(type), type, kind);
  return type;
}

int probe_contents(int fd, struct device_contents *contents) {
  blkid_probe probe = start_probe(fd);
  if (!probe)
    return -EIO;
  blkid_probe_set_superblocks_flags(probe, BLKID_SUBLKS_TYPE | BLKID_SUBLKS_USAGE);
  blkid_probe_enable_partitions(probe, true);
  int outcome = blkid_do_safeprobe(probe), result;
  if (outcome == AMBIVALENT) {
    snprintf(contents->text, sizeof contents->text, "the signatures of several filesystems");
    result = 1;
  } else {
    result = outcome < 0 ? -EIO : describe(probe, contents);
  }
  blkid_free_probe(probe);
  return result;
}

int probe_wipe(int fd) {
  blkid_probe probe = start_probe(fd);
  if (!probe)
    return -EIO;
  blkid_probe_set_superblocks_flags(probe, BLKID_SUBLKS_MAGIC | BLKID_SUBLKS_BADCSUM);
  blkid_probe_enable_partitions(probe, true);
  /* A GPT's second header must be found even though the MBR that announces it is gone. */
  blkid_probe_set_partitions_flags(probe, BLKID_PARTS_MAGIC | BLKID_PARTS_FORCE_GPT);
  /* Each wipe makes libblkid look again. The count ends the loop on a disk that ignores writes. */
  int outcome = 0;
  for (int count = 0; !outcome && count < MOST_SIGNATURES; count++)
    if (!(outcome = blkid_do_probe(probe)) && blkid_do_wipe(probe, false))
      outcome = -1;
  blkid_free_probe(probe);
  if (outcome != 1)
    return -EIO;
  return fdatasync(fd) ? -errno : 0;
}

static void find_uuid(blkid_probe probe, struct survey *survey) {
  blkid_probe_set_superblocks_flags(probe, BLKID_SUBLKS_UUID);
  blkid_probe_enable_partitions(probe, true);
  if (blkid_do_safeprobe(probe))
    return;
  const char *uuid = value_of(probe, "UUID");
  uuid = uuid ? uuid : value_of(probe, "PTUUID");
  snprintf(survey->uuid, sizeof survey->uuid, "%s", uuid ? uuid : "");
}

static void find_partitions(blkid_probe probe, struct survey *survey) {
  blkid_partlist list = blkid_probe_get_partitions(probe);
  int listed = list ? blkid_partlist_numof_partitions(list) : 0;
  for (int i = 0; i < listed && survey->partitions < MOST_PARTITIONS; i++) {
    blkid_partition partition = blkid_partlist_get_partition(list, i);
    blkid_loff_t start = blkid_partition_get_start(partition);
    if (!blkid_partition_is_extended(partition) &&
        start < blkid_probe_get_size(probe) / BLKID_SECTOR)
      survey->partition_offsets[survey->partitions++] = (uint64_t)start * BLKID_SECTOR;
  }
}

void probe_survey(int fd, struct survey *survey) {
  blkid_probe probe = start_probe(fd);
  if (!probe)
    return;
  find_uuid(probe, survey);
  find_partitions(probe, survey);
  blkid_free_probe(probe);
}
