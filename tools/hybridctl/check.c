#include <inttypes.h>

#include "tools/hybridctl/offline.h"

static void summarise(struct assembly *assembly, const struct check_result *found) {
  struct cache_status status;
  cache_status(assembly->cache, &status);
  printf("Checked the metadata and %" PRIu64 " cached blocks (%" PRIu64 " dirty)%s.\n",
         found->checked_blocks, status.dirty_blocks,
         assembly->hdd ? ", and compared the clean ones with the HDD" : "");
  if (status.counters.metadata_repairs)
    printf("Damaged metadata pages with a good second copy: %" PRIu64
           ". The next start repairs them.\n",
           status.counters.metadata_repairs);
  if (found->damaged_clean_blocks)
    printf("Damaged clean blocks: %" PRIu64 ". They will be read from the HDD.\n",
           found->damaged_clean_blocks);
  bool harmless_damage = status.counters.metadata_repairs || found->damaged_clean_blocks;
  puts(harmless_damage ? "No data is lost." : "No damage found.");
}

static int run_check(const struct arguments *arguments) {
  struct assembly assembly;
  int status = offline_prepare(arguments, HDD_OPTIONAL, &assembly);
  if (status)
    return status;
  catch_interrupts();
  struct error error;
  struct check_result found;
  int result = offline_open(&assembly, OPEN_TO_INSPECT, &error);
  if (!result)
    result = offline_check(&assembly, &found, &error);
  if (!result)
    summarise(&assembly, &found);
  return conclude(offline_close(&assembly, result, &error), &error);
}

const struct command check_command = {
    .name = "check",
    .summary = "verify a stopped cache's metadata and data",
    .help = "Usage: hybridctl check NAME|--ssd SSD [--hdd HDD]\n\n"
            "Verifies all metadata and every cached block of a stopped cache, and writes\n"
            "nothing. The offsets and lengths of damaged dirty data are printed, in bytes.\n\n"
            "  --ssd SSD        the cache\n"
            "  --hdd HDD        also check that this is its HDD, and compare each clean block\n"
            "  --state-dir DIR  the server's state-dir=, if it had one\n\n"
            "Example:\n"
            "  hybridctl check --ssd /dev/nvme0n1 --hdd /dev/sdb\n\n"
            "Exit status: 0 no data is lost, 1 failed or refused, 2 bad usage, 3 data is lost\n"
            "or differs from the HDD, 130 interrupted.\n",
    .flags = TAKES_DISKS | TAKES(FLAG_STATE_DIR),
    .run = run_check,
};
