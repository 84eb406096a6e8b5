#include "core/server/guards.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <sys/stat.h>

#include "core/devices/contents.h"
#include "core/devices/topology.h"
#include "core/engine/cache.h"
#include "core/server/config.h"
#include "core/server/remedy.h"

/* remedy_append replaces the words in braces. */
#define DISKS "--ssd {ssd} --hdd {hdd}"
#define DRAIN "`hybridctl drain " DISKS "{state-dir}`"
#define ABANDON "`hybridctl detach --abandon-dirty --ssd {ssd}{state-dir}`"
#define FORMAT "`hybridctl format " DISKS "{state-dir}`"

/* ---- Looking ---- */

struct inspection {
  int result; /* of cache_open */
  struct error cause;
  uint64_t dirty_blocks, hdd_size;
};

/* With no `hdd`, this reads what the SSD alone knows. */
static struct inspection inspect(struct device *ssd, struct device *hdd,
                                 struct marker_store *markers) {
  struct options options;
  options_init(&options);
  options_set(&options, "policy", "lru", NULL); /* It takes the least memory. */
  struct cache_setup setup = {
      .ssd = ssd, .hdd = hdd, .markers = markers, .options = &options, .inspect = true};
  struct inspection found = {0};
  struct cache *cache;
  found.result = cache_open(&cache, &setup, &found.cause);
  if (found.result)
    return found;
  struct cache_status status;
  cache_status(cache, &status);
  cache_free(cache);
  found.dirty_blocks = status.dirty_blocks;
  found.hdd_size = status.hdd_size;
  return found;
}

static bool is_cache_of(struct device *ssd, struct device *hdd, struct marker_store *markers) {
  int result =
      cache_signature(ssd) == SIGNATURE_NONE ? -ENODATA : inspect(ssd, hdd, markers).result;
  return !result || result == -ESTALE;
}

/* As device_probe, but it knows disk images too, which libblkid does not. */
static int find_contents(struct device *ssd, struct device_contents *contents,
                         struct error *error) {
  const char *image = contents_image_format(ssd);
  if (!image)
    return device_probe(ssd, contents, error);
  *contents = (struct device_contents){0};
  snprintf(contents->text, sizeof contents->text, "a %s disk image", image);
  return 1;
}

static bool is_unused(struct device *ssd) {
  return cache_was_wiped(ssd) || contents_look_blank(ssd);
}

static bool is_larger_than_hdd(const struct assembly *assembly) {
  return assembly->hdd && assembly->ssd->size > assembly->hdd->size;
}

/* ---- Swapped disks ---- */

static bool are_swapped(const struct assembly *assembly) {
  return assembly->hdd && is_cache_of(assembly->hdd, assembly->ssd, assembly->markers);
}

static int refuse_swapped(const struct assembly *assembly, struct error *error) {
  return fail(error, EXDEV,
              "the SSD and the HDD are swapped: %s holds the cache of %s; swap the two names",
              assembly->hdd->name, assembly->ssd->name);
}

/* Called when the SSD holds no cache, to see whether the HDD does. If that is the cache of this
 * very SSD, the two are certainly swapped, and the result is -EXDEV. If it is another disk's, they
 * only look swapped, as a client may have made a cache inside the device, and the result is
 * -code. */
static int refuse_cache_as_hdd(const struct assembly *assembly, int code, struct error *error) {
  if (are_swapped(assembly))
    return refuse_swapped(assembly, error);
  if (!assembly->hdd || cache_signature(assembly->hdd) != SIGNATURE_PRESENT)
    return 0;
  return fail(error, code,
              "the HDD %s holds a cache and the SSD %s does not, so they look swapped: swap the "
              "two names. If they are right, see hybridctl format --help",
              assembly->hdd->name, assembly->ssd->name);
}

/* ---- An SSD that holds something else ---- */

/* Programs such as mkswap overwrite little but the first superblock, so a cache may survive under
 * them. Once their signature is wiped, the second superblock brings it back. This refuses with that
 * advice, or returns 0 if the cache has no dirty data to save. */
static int refuse_buried_cache(const struct assembly *assembly,
                               const struct device_contents *contents, struct error *error) {
  uint64_t dirty = inspect(assembly->ssd, NULL, assembly->markers).dirty_blocks;
  if (!dirty)
    return 0;
  fail(error, 0, "the SSD %s holds %s, made over a cache that still has %" PRIu64 " dirty blocks",
       assembly->ssd->name, contents->text, dirty);
  /* wipefs leaves a partition table alone unless it is forced or given a whole disk. */
  remedy_append(error, assembly,
                ". To save them, copy off any files that you keep there, remove the new signature "
                "with `wipefs --all%s {ssd}`, and run " DRAIN,
                contents->is_partition_table ? " --force" : "");
  return -EEXIST;
}

static int refuse_to_erase(const struct assembly *assembly, const char *contents,
                           struct error *error) {
  if (is_larger_than_hdd(assembly))
    return fail(error, EEXIST,
                "the SSD %s holds %s and is larger than the HDD %s (%s against %s), so they look "
                "swapped: swap the two names. If they are right, see hybridctl format --help",
                assembly->ssd->name, contents, assembly->hdd->name,
                size_text(assembly->ssd->size).text, size_text(assembly->hdd->size).text);
  return fail(error, EEXIST,
              "the SSD %s holds %s: check that it is the right disk, and not swapped with the "
              "HDD. If nothing on it is needed, hybridctl format --force erases it",
              assembly->ssd->name, contents);
}

/* A filesystem made over an old cache leaves the second superblock intact. Opening the cache would
 * repair the first one from it, and so ruin the new filesystem. */
int guard_open(const struct assembly *assembly, struct error *error) {
  struct device *ssd = assembly->ssd;
  struct device_contents contents;
  if (!ssd || cache_signature(ssd) != SIGNATURE_REMNANT || find_contents(ssd, &contents, NULL) <= 0)
    return 0;
  int result = refuse_cache_as_hdd(assembly, EEXIST, error);
  if (!result)
    result = refuse_buried_cache(assembly, &contents, error);
  if (result)
    return result;
  return fail(error, EEXIST, "the SSD %s holds %s, made over an old cache: name the right SSD",
              ssd->name, contents.text);
}

/* ---- Why a cache did not open ---- */

/* The advice suggests formatting only if the SSD holds nothing that formatting would erase. */
static int explain_no_cache(const struct assembly *assembly, struct error *error) {
  int result = refuse_cache_as_hdd(assembly, ENODATA, error);
  if (result)
    return result;
  struct device_contents contents = {.text = "data of an unknown kind"};
  struct device_contents probed;
  if (find_contents(assembly->ssd, &probed, NULL) > 0) {
    contents = probed;
  } else if (is_unused(assembly->ssd)) {
    remedy_append(error, assembly, ": check the name, or make it one with " FORMAT);
    return -ENODATA;
  }
  return fail(error, ENODATA, "%s is not formatted as a cache, and holds %s: %s",
              assembly->ssd->name, contents.text,
              is_larger_than_hdd(assembly)
                  ? "it is larger than the HDD, so check that the two are not swapped"
                  : "check the name");
}

static void advise_on_wrong_hdd(const struct assembly *assembly, struct error *error) {
  struct inspection cache = inspect(assembly->ssd, NULL, assembly->markers);
  bool is_smaller = assembly->hdd->size < cache.hdd_size;
  const char *first =
      is_smaller ? "name the right disk, or restore its size" : "name the right disk";
  bool is_mistyped = cache.result || assembly->vouched_identity ||
                     cache_signature(assembly->hdd) == SIGNATURE_PRESENT;
  char identity[9];
  if (!is_mistyped && !cache.dirty_blocks)
    remedy_append(error, assembly, "; %s. Nothing is dirty, so " FORMAT " may also start anew",
                  first);
  else if (!is_mistyped && !is_smaller && cache_identify_hdd(assembly->hdd, identity))
    remedy_append(error, assembly,
                  "; %s. Only if you are sure that it is the right one, much changed, write the "
                  "dirty blocks to it with `hybridctl drain --hdd-identity %s " DISKS
                  "{state-dir}`",
                  first, identity);
  else
    remedy_append(error, assembly, "; %s", first);
}

/* `last_resort` gives up the dirty data. It is not offered for an SSD that was only cut short,
 * since restoring its size saves everything. */
static void advise_on_metadata(const struct assembly *assembly, const char *last_resort,
                               struct error *error) {
  if (cache_is_cut_short(assembly->ssd))
    remedy_append(error, assembly, "; restore its size, or copy the rest of it");
  else
    remedy_append(error, assembly,
                  ". Rule out a bad cable or a bad copy of the SSD first. If the damage is real, "
                  "any dirty data is lost, and %s",
                  last_resort);
}

int guard_explain_refusal(const struct assembly *assembly, int result, struct error *error) {
  if (!assembly->ssd)
    return result;
  if (result == -ENODATA && cache_signature(assembly->ssd) == SIGNATURE_NONE)
    return explain_no_cache(assembly, error);
  if (result != -EXDEV && result != -ESTALE && result != -EBADMSG)
    return result;
  if (are_swapped(assembly))
    return refuse_swapped(assembly, error);
  if (result == -EXDEV)
    advise_on_wrong_hdd(assembly, error);
  else if (result == -ESTALE) /* Both disks have changed, and only one can be kept. */
    remedy_append(
        error, assembly,
        ". If it is the right disk, keep the SSD's data with `hybridctl drain --force " DISKS
        "{state-dir}`, or else the HDD's with " ABANDON "; then check the filesystem");
  /* the SSD is damaged, not a marker */
  else if (inspect(assembly->ssd, NULL, NULL).result == -EBADMSG)
    advise_on_metadata(assembly, ABANDON " frees the disks", error);
  return result;
}

void guard_explain_read_only_ssd(const struct assembly *assembly, struct error *error) {
  if (cache_signature(assembly->ssd) != SIGNATURE_NONE)
    remedy_append(error, assembly,
                  ". If the SSD is worn out and has locked itself, " DRAIN
                  " still saves its dirty data, and hybridctl detach then frees the HDD");
}

void guard_explain_damage(const struct assembly *assembly, struct error *error) {
  remedy_append(error, assembly,
                ". If the SSD fails to read them, a copy made with ddrescue may have them. "
                "Otherwise overwrite each whole through the cache, or save all the rest with " DRAIN
                " and only then give them up with " ABANDON);
}

void guard_explain_difference(const struct assembly *assembly, struct error *error) {
  remedy_append(error, assembly,
                ". If the HDD is damaged, the cache has the good data: serve it, and copy the "
                "device. If the HDD was written on purpose, run " DRAIN " and then " ABANDON);
}

/* ---- Formatting ---- */

static int refuse_dirty_cache(const struct assembly *assembly, struct error *error) {
  struct inspection cache = inspect(assembly->ssd, NULL, assembly->markers);
  /* Markers are the files in state-dir. If the cache opens only without them, the SSD is undamaged:
   * a marker either says that the cache was detached, or cannot be read. */
  bool is_whole = !cache.result || !inspect(assembly->ssd, NULL, NULL).result;
  if (cache.result == -ENODATA && is_whole)
    return 0;
  if (cache.result) {
    bool is_damaged = cache.result == -EBADMSG && !is_whole;
    fail(error, 0, "%s may hold dirty data: %s", assembly->ssd->name, cache.cause.text);
    if (is_damaged)
      advise_on_metadata(assembly, "`hybridctl format --force " DISKS "` starts anew", error);
    return is_damaged ? -EBADMSG : -EEXIST;
  }
  if (!cache.dirty_blocks)
    return 0;
  fail(error, 0, "%s holds a cache with %" PRIu64 " dirty blocks", assembly->ssd->name,
       cache.dirty_blocks);
  if (is_cache_of(assembly->ssd, assembly->hdd, assembly->markers))
    remedy_append(error, assembly, ": save them first with " DRAIN);
  else
    remedy_append(error, assembly,
                  " for another HDD: save them first with `hybridctl drain --ssd {ssd} --hdd "
                  "HDD{state-dir}`. If that disk is gone for good, see hybridctl format --help");
  return -EEXIST;
}

static int refuse_used_ssd(const struct assembly *assembly, struct error *error) {
  struct device *ssd = assembly->ssd;
  enum signature signature = cache_signature(ssd);
  if (signature == SIGNATURE_PRESENT)
    return refuse_dirty_cache(assembly, error);
  struct device_contents contents;
  int found = find_contents(ssd, &contents, error);
  int result = found < 0 ? found : refuse_cache_as_hdd(assembly, EEXIST, error);
  if (!result && signature == SIGNATURE_REMNANT)
    result = found ? refuse_buried_cache(assembly, &contents, error)
                   : refuse_dirty_cache(assembly, error);
  if (result)
    return result;
  if (found)
    return refuse_to_erase(assembly, contents.text, error);
  /* Unrecognised data is no reason to refuse, since most used SSDs hold some. But if the "SSD" is
   * also larger than the HDD, it is more likely the user's data disk, encrypted or in a format that
   * has no signature. */
  if (signature == SIGNATURE_NONE && is_larger_than_hdd(assembly) && !is_unused(ssd))
    return refuse_to_erase(assembly, "data of an unknown kind", error);
  return 0;
}

static bool is_file(const struct device *device) {
  struct stat status;
  return !device->is_remote && !stat(device->name, &status) && S_ISREG(status.st_mode);
}

static bool describe_container(struct device *hdd, struct error *description) {
  const char *format = contents_image_format(hdd);
  if (format)
    fail(description, 0,
         "the HDD %s looks like a %s image, and clients would get the container, not the disk "
         "inside it. To cache that disk, serve the image with qemu-nbd --persistent --format=%s, "
         "and give its NBD URI as the HDD",
         hdd->name, format, format);
  return format;
}

/* Refuses an HDD that is a disk image such as qcow2, since clients would see the container and not
 * the disk inside. A block device is let through, because hypervisors keep images on those on
 * purpose. So is a file that this SSD already caches, because a client may have written that
 * header. */
static int refuse_container(const struct assembly *assembly, struct error *error) {
  struct error description;
  if (!is_file(assembly->hdd) || !describe_container(assembly->hdd, &description) ||
      is_cache_of(assembly->ssd, assembly->hdd, assembly->markers))
    return 0;
  return fail(error, EMEDIUMTYPE, "%s", description.text);
}

int guard_format(const struct assembly *assembly, bool force, struct error *error) {
  if (are_swapped(assembly) &&
      (!force || inspect(assembly->hdd, NULL, assembly->markers).dirty_blocks))
    return refuse_swapped(assembly, error);
  int result = guard_hardware(assembly, error);
  if (!result && !force)
    result = refuse_used_ssd(assembly, error);
  if (!result && !force)
    result = refuse_container(assembly, error);
  return result;
}

/* ---- What the disks are ---- */

static int refuse_zoned(const struct device *disk, const char *role, struct error *error) {
  if (!disk || disk->is_remote || !storage_is_host_managed(config_sysfs().text, disk->name))
    return 0;
  return fail(error, EMEDIUMTYPE,
              "the %s %s is a host-managed zoned disk (SMR or ZNS), which refuses writes that are "
              "not sequential: put dm-zoned on it and name that device, or use another disk",
              role, disk->name);
}

int guard_hardware(const struct assembly *assembly, struct error *error) {
  int result = refuse_zoned(assembly->ssd, "SSD", error);
  return result ? result : refuse_zoned(assembly->hdd, "HDD", error);
}

void guard_warn_of_clear_cache(const struct options *options, const struct logger *logger) {
  struct path sysfs = config_sysfs();
  if (storage_encryption(sysfs.text, options->hdd) != ENCRYPTED_NOWHERE &&
      storage_encryption(sysfs.text, options->ssd) != ENCRYPTED_THROUGHOUT)
    log_line(logger, LOG_TROUBLE,
             "the HDD %s is encrypted with dm-crypt and the SSD %s is not, so the cache will hold "
             "its data in the clear: cache the disk below the encryption and open LUKS on top of "
             "the cached device, or encrypt the SSD too",
             options->hdd, options->ssd);
}

static void warn_of_container(const struct assembly *assembly) {
  struct error description;
  if (describe_container(assembly->hdd, &description))
    log_line(&assembly->logger, LOG_TROUBLE, "%s", description.text);
}

void guard_warn_at_setup(const struct assembly *assembly) {
  warn_of_container(assembly);
  guard_warn_of_clear_cache(&assembly->options, &assembly->logger);
}

void guard_warn_at_start(const struct assembly *assembly) {
  struct error trouble;
  if (guard_hardware(assembly, &trouble))
    log_line(&assembly->logger, LOG_TROUBLE, "%s", trouble.text);
  if (is_file(assembly->hdd))
    warn_of_container(assembly);
}
