#include <inttypes.h>

#include "core/base/options_text.h"
#include "core/base/util.h"
#include "core/engine/cache.h"
#include "core/server/config.h"
#include "core/server/guards.h"
#include "core/server/server_memory.h"
#include "tools/hybridctl/offline.h"

#define LEAST_MAP_RAM (32 * KIB)
#define LEAST_BLOCK (4 * KIB)
#define MOST_BLOCK (64 * KIB)

/* `assembly` has the options of an offline command, so the server's are loaded afresh. `name` is
 * NULL for a cache that will be served by hand. */
static struct memory_text memory_to_serve(const char *name, const struct assembly *assembly) {
  struct options options;
  options_init(&options);
  if (name)
    config_load(name, &options, NULL); /* offline_prepare has found the file good */
  uint64_t bytes = cache_memory(assembly->ssd, assembly->hdd->size, &options);
  return server_memory_text(bytes, &options, name ? UNIT_THREADS : NBDKIT_DEFAULT_THREADS);
}

static void describe(const char *name, const struct assembly *assembly,
                     const struct format_result *made) {
  printf("Formatted %s as cache %016" PRIx64 " for %s (%s).\n", assembly->ssd->name, made->id,
         assembly->hdd->name, size_text(assembly->hdd->size).text);
  printf("It holds %s, in up to %" PRIu64 " entries, whose map takes at most %s of RAM.\n",
         size_text(made->capacity_blocks * 4 * KIB).text, made->entries,
         size_text(made->map_ram).text);
  printf("Serving it takes %s.\n", memory_to_serve(name, assembly).text);
}

static bool is_chosen(const char *typed) {
  return typed && !same_word(typed, "auto");
}

static int read_map_limits(const struct arguments *arguments, struct format_request *request) {
  const char *typed = arguments->flag[FLAG_MAP_RAM];
  if (is_chosen(typed) &&
      (!parse_size(typed, &request->map_ram) || request->map_ram < LEAST_MAP_RAM))
    return complain(EXIT_USAGE, "--map-ram %s is not valid: use a size of 32K or more, such as 1G",
                    excerpt(typed).text);
  typed = arguments->flag[FLAG_BLOCK_SIZE];
  uint64_t size = 0;
  if (is_chosen(typed) &&
      (!parse_size(typed, &size) || size < LEAST_BLOCK || size > MOST_BLOCK || size & (size - 1)))
    return complain(EXIT_USAGE, "--block-size %s is not valid: use 4K, 8K, 16K, 32K or 64K",
                    excerpt(typed).text);
  request->block_size = (uint32_t)size;
  return EXIT_DONE;
}

static int run_format(const struct arguments *arguments) {
  /* guard_format decides what may be erased, so the engine need not read the old cache again. */
  struct format_request request = {.force = true};
  struct assembly assembly;
  int status = read_map_limits(arguments, &request);
  if (!status)
    status = offline_prepare(arguments, HDD_REQUIRED, &assembly);
  if (status)
    return status;

  struct error error;
  struct format_result made;
  int result = offline_open_disks(&assembly, ACCESS_READ_WRITE, ACCESS_READ_ONLY, &error);
  if (!result)
    result = guard_format(&assembly, arguments->flag[FLAG_FORCE], &error);
  if (!result)
    result = cache_format(assembly.ssd, assembly.hdd, &request, &made, &error);
  /* Only now, since cache_format may still refuse. A signature that stayed in the space that the
   * cache never writes would let RAID or LVM take the SSD back at the next boot. */
  if (!result)
    result = device_wipe_signatures(assembly.ssd, &error);
  if (!result) {
    guard_warn_at_setup(&assembly);
    describe(arguments->name, &assembly, &made);
  }
  return conclude(offline_close(&assembly, result, &error), &error);
}

const struct command format_command = {
    .name = "format",
    .summary = "make an empty cache on an SSD",
    .help = "Usage: hybridctl format --ssd SSD --hdd HDD [--map-ram SIZE] [--force]\n"
            "       hybridctl format NAME [--map-ram SIZE] [--force]\n\n"
            "Erases the SSD, makes it an empty cache for the HDD, and states the RAM that\n"
            "serving will take, with NAME's settings or else the defaults. The HDD keeps\n"
            "its data and is never written. A refused format writes nothing.\n\n"
            "  --ssd SSD          a block device or file\n"
            "  --hdd HDD          a block device, file or NBD URI\n"
            "  --map-ram SIZE     the most RAM for the map of what is cached, from 32K up.\n"
            "                     A small map holds fewer scattered pieces (default: 1% of\n"
            "                     the SSD, up to 2G, and less if RAM is short)\n"
            "  --block-size SIZE  4K, 8K, 16K, 32K or 64K: give the map one entry for each\n"
            "                     SIZE of the SSD. With --map-ram, the smaller map wins\n"
            "  --state-dir DIR    the state-dir= of the SSD's old cache, if it had one\n"
            "  --force            LOSES what the SSD holds: a filesystem, a partition table,\n"
            "                     a disk image, unknown data, or a cache that is dirty or\n"
            "                     unreadable. Also takes an HDD file that looks like a\n"
            "                     qcow2 or other image for a raw disk, and an HDD that\n"
            "                     holds a cache\n\n"
            "Example:\n"
            "  hybridctl format --ssd /dev/nvme0n1 --hdd /dev/sdb\n\n"
            "Exit status: 0 formatted, 1 failed or refused, 2 bad usage, 3 refused because\n"
            "the old cache is damaged.\n",
    .flags = TAKES_DISKS | TAKES(FLAG_STATE_DIR) | TAKES(FLAG_MAP_RAM) | TAKES(FLAG_BLOCK_SIZE) |
             TAKES(FLAG_FORCE),
    .run = run_format,
};
