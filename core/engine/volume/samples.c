/* Recognises an HDD that carries no header, by its UUID and by hashes of sampled regions. */
#include <stdio.h>

#include "core/engine/volume/private.h"
#include "core/ondisk/bytes.h"

#define DIFFERENCES_OF_ANOTHER_DISK 3   /* at the least: a mount alone can change two regions */
#define MATCHES_OF_A_REFORMATTED_DISK 8 /* more than two new filesystems have in common */

uint32_t region_length(const struct samples *samples, uint32_t index) {
  const struct region *region = &samples->regions[index];
  return (uint32_t)min_u64(region->is_long ? LONG_REGION_BYTES : PAGE_BYTES,
                           samples->hdd_size - region->offset);
}

/* A region is trimmed in parts, so that a trim of the free space beside a superblock leaves that
 * superblock in use. These are the pages at which they begin; a short region has only the first. */
static const uint8_t part_starts[] = {0, 1, 2, 3, 4, 6, 8, 10, 12, 14, 16, 17};
#define PARTS (COUNT_OF(part_starts) - 1)

/* Within the region, and cut off at its end. */
static uint64_t part_start(const struct samples *samples, uint32_t index, unsigned part) {
  return min_u64((uint64_t)part_starts[part] * PAGE_BYTES, region_length(samples, index));
}

/* The parts of a region that a byte range touches or, with `wholly`, covers. */
static uint16_t parts_in(const struct samples *samples, uint32_t index, uint64_t offset,
                         uint64_t length, bool wholly) {
  uint16_t parts = 0;
  for (unsigned part = 0; part < PARTS; part++) {
    uint64_t start = samples->regions[index].offset + part_start(samples, index, part);
    uint64_t end = samples->regions[index].offset + part_start(samples, index, part + 1);
    if (start < end && (wholly ? offset <= start && end <= offset + length
                               : offset < end && start < offset + length))
      parts |= (uint16_t)(1u << part);
  }
  return parts;
}

uint32_t samples_note_trimmed(struct samples *samples, uint64_t offset, uint64_t length) {
  uint32_t changed = 0;
  FOR_EACH_REGION (index, samples_touched(samples, offset, length)) {
    uint16_t parts = parts_in(samples, index, offset, length, false);
    changed |= parts & ~samples->regions[index].trimmed ? UINT32_C(1) << index : 0;
    samples->regions[index].trimmed |= parts;
  }
  return changed;
}

void samples_note_written(struct samples *samples, uint64_t offset, uint64_t length) {
  FOR_EACH_REGION (index, samples_touched(samples, offset, length))
    samples->regions[index].trimmed &= (uint16_t)~parts_in(samples, index, offset, length, true);
}

static void inherit_trims(struct samples *samples, const struct samples *earlier) {
  for (uint32_t index = 0; index < earlier->count; index++)
    for (unsigned part = 0; part < PARTS; part++) {
      uint64_t start = part_start(earlier, index, part);
      if (earlier->regions[index].trimmed >> part & 1)
        samples_note_trimmed(samples, earlier->regions[index].offset + start,
                             part_start(earlier, index, part + 1) - start);
    }
}

int region_hash(struct device *hdd, const struct samples *samples, uint32_t index, uint8_t *buffer,
                uint32_t *hash) {
  uint32_t length = region_length(samples, index);
  int result = device_read(hdd, buffer, length, samples->regions[index].offset);
  for (unsigned part = 0; part < PARTS; part++) {
    uint64_t start = part_start(samples, index, part);
    if (samples->regions[index].trimmed >> part & 1)
      memset(buffer + start, 0, part_start(samples, index, part + 1) - start);
  }
  if (!result)
    *hash = is_all_zero(buffer, length) ? 0 : (uint32_t)checksum_of(buffer, length, 0) | 1;
  return result;
}

uint32_t samples_touched(const struct samples *samples, uint64_t offset, uint64_t length) {
  uint32_t touched = 0;
  for (uint32_t i = 0; i < samples->count; i++) {
    uint64_t start = samples->regions[i].offset;
    if (start < offset + length && offset < start + region_length(samples, i))
      touched |= UINT32_C(1) << i;
  }
  return touched;
}

static void add_region(struct samples *samples, uint64_t offset, bool is_long) {
  offset = round_down(offset, PAGE_BYTES);
  if (samples->count < SAMPLED_REGIONS && offset < samples->hdd_size &&
      !samples_touched(samples, offset, 1))
    samples->regions[samples->count++] = (struct region){.offset = offset, .is_long = is_long};
}

static bool has_trims(const struct samples *samples) {
  for (uint32_t index = 0; index < samples->count; index++)
    if (samples->regions[index].trimmed)
      return true;
  return false;
}

static void choose_regions(struct device *hdd, const struct samples *earlier,
                           struct samples *samples) {
  struct survey survey = {.partitions = 0};
  if (hdd->ops->survey)
    hdd->ops->survey(hdd, &survey);
  *samples = (struct samples){.hdd_size = hdd->size};
  if (*survey.uuid)
    samples->uuid_hash = (uint32_t)checksum_of(survey.uuid, strlen(survey.uuid), 0) | 1;
  add_region(samples, 0, true);
  add_region(samples, MIB, true); /* where a first partition or logical volume will start */
  for (size_t i = 0; i < survey.partitions; i++)
    add_region(samples, survey.partition_offsets[i], true);
  /* A large disk that is mostly empty has its data near the start. */
  for (uint64_t offset = 4 * MIB; offset <= GIB; offset *= 4)
    add_region(samples, offset, false);
  /* A disk that gets trims keeps its old regions. A new place might have been trimmed while it was
   * not sampled, and could then change by itself. */
  if (has_trims(earlier)) {
    for (uint32_t index = 0; index < earlier->count; index++)
      add_region(samples, earlier->regions[index].offset, false);
    inherit_trims(samples, earlier);
    return;
  }
  uint32_t spread = SAMPLED_REGIONS - samples->count;
  for (uint32_t i = 1; i <= spread; i++)
    add_region(samples, hdd->size / spread * i - 1, false);
}

int samples_take(struct device *hdd, uint8_t *buffer, const struct samples *earlier,
                 struct samples *samples, struct error *error) {
  choose_regions(hdd, earlier, samples);
  int failure = 0;
  for (uint32_t i = 0; i < samples->count; i++) {
    int result = region_hash(hdd, samples, i, buffer, &samples->regions[i].hash);
    if (result) {
      samples->in_flux |= UINT32_C(1) << i;
      failure = result;
    }
  }
  if (2 * (uint32_t)__builtin_popcount(samples->in_flux) > samples->count)
    return fail(error, -failure, "cannot read %s: %s; check the device", hdd->name,
                strerror(-failure));
  return 0;
}

struct identity_text samples_identity(const struct samples *samples) {
  uint64_t print = samples->hdd_size;
  for (uint32_t i = 0; i < samples->count; i++)
    print = checksum_of(&samples->regions[i].hash, sizeof(uint32_t), print);
  struct identity_text identity;
  snprintf(identity.text, sizeof identity.text, "%08" PRIx32, (uint32_t)print);
  return identity;
}

/* What an expected region holds now. False if it cannot be read. */
static bool present_hash(struct device *hdd, uint8_t *buffer, const struct samples *expected,
                         uint32_t index, const struct samples *found, uint32_t *hash) {
  for (uint32_t i = 0; i < found->count; i++)
    if (found->regions[i].offset == expected->regions[index].offset &&
        found->regions[i].trimmed == expected->regions[index].trimmed &&
        region_length(found, i) == region_length(expected, index) && !(found->in_flux >> i & 1)) {
      *hash = found->regions[i].hash;
      return true;
    }
  return !region_hash(hdd, expected, index, buffer, hash);
}

struct evidence {
  uint32_t matching; /* and not blank, which says nothing about which disk this is */
  uint32_t differing;
  bool start_differs;
};

/* A region in flux counts as a match if it is unchanged, but never as a difference. */
static struct evidence gather_evidence(struct device *hdd, uint8_t *buffer,
                                       const struct samples *expected,
                                       const struct samples *found) {
  struct evidence evidence = {0};
  for (uint32_t i = 0; i < expected->count; i++) {
    uint32_t hash;
    if (!present_hash(hdd, buffer, expected, i, found, &hash))
      continue;
    bool differs = hash != expected->regions[i].hash && !(expected->in_flux >> i & 1);
    evidence.matching += hash && hash == expected->regions[i].hash;
    evidence.differing += differs;
    evidence.start_differs |= differs && i == FIRST_REGION;
  }
  return evidence;
}

static bool is_another_disk(const struct samples *expected, const struct samples *found,
                            struct evidence evidence) {
  if (expected->uuid_hash && expected->uuid_hash == found->uuid_hash)
    return false;
  /* The UUID has changed. If the start of the disk is as the cache left it, the new UUID was
   * written through the cache, and says nothing against the disk. */
  if (expected->uuid_hash && evidence.start_differs &&
      evidence.matching < MATCHES_OF_A_REFORMATTED_DISK)
    return true;
  bool mostly_differs = evidence.differing > evidence.matching;
  if (found->hdd_size == expected->hdd_size)
    return mostly_differs && evidence.differing >= DIFFERENCES_OF_ANOTHER_DISK;
  /* A larger disk passes for the same one grown only if some region matches, or if none is in flux,
   * so that the disk is known to have been blank. */
  return mostly_differs || (!evidence.matching && expected->in_flux);
}

enum likeness samples_compare(struct device *hdd, uint8_t *buffer, const struct samples *expected,
                              const struct samples *found) {
  if (found->hdd_size < expected->hdd_size)
    return HDD_SMALLER;
  struct evidence evidence = gather_evidence(hdd, buffer, expected, found);
  if (is_another_disk(expected, found, evidence))
    return HDD_ANOTHER;
  return evidence.differing ? HDD_CHANGED : HDD_SAME;
}
