#include "tools/sim/settings.h"

static void print_flags(FILE *out) {
  struct costs costs = DEFAULT_COSTS;
  fprintf(
      out,
      "Usage: hybridctl sim TRACE [OPTION...]\n"
      "       hybridctl sim --workload NAME [OPTION...]\n"
      "Shows what an SSD cache would do for a load, and which size and settings to choose.\n"
      "TRACE is a file or - for standard input: plain, gz, bz2, xz or zst.\n"
      "\n"
      "Examples:\n"
      "  hybridctl sim --workload zipf\n"
      "  nbdkit --filter=log file disk.img logfile=load.log     # record your own load\n"
      "  hybridctl sim load.log --policy lru,arc --size 10G,20%% --report load.html\n"
      "\n"
      "Runs (every policy at every size in every mode):\n"
      "  --policy A,B         policies from the list below, or all (default: a selection)\n"
      "  --size 10G,20%%       cache sizes; %% is of the data that the load touches\n"
      "                       (default: seven sizes from 2%% to 100%%)\n"
      "  --blocks N,M         cache sizes in blocks\n"
      "  --mode A,B           writeback (default), writethrough, writearound, passthrough, all\n"
      "  --block-size SIZE    512 to 64K (default 4K)\n"
      "  --admission NAME     all, ghost or larc, in place of each policy's own (not opt's)\n"
      "  --favor NAME         for auto: speed, balance (default) or endurance\n"
      "  --ssd-read-ms MS     the cost of one block (default %g), and likewise\n"
      "  --ssd-write-ms MS    (%g), --hdd-read-ms MS (%g) and --hdd-write-ms MS (%g)\n"
      "\n"
      "Output (default: a table, then advice):\n"
      "  --json, --csv        one object or row for each run\n"
      "  --relative-to NAME   hits and SSD writes as ratios to that policy's\n"
      "  --report FILE.html   also write a page of charts\n"
      "\n"
      "Traces (the format is detected, and these override it):\n"
      "  --format NAME       ",
      costs.ssd_read, costs.ssd_write, costs.hdd_read, costs.hdd_write);
  for (size_t i = 0; trace_format_at(i); i++)
    fprintf(out, "%s %s", i > 0 && i % 9 == 0 ? "\n                      " : "",
            trace_format_at(i));
  fprintf(out,
          "\n"
          "  --columns ROLE=COL   a table's offset, length, op, disk and host columns, by name,\n"
          "                       by number from 1, or none: disk=1,offset=3,length=size,op=none\n"
          "  --offset-unit UNIT   bytes, sectors, blocks or a size; likewise --length-unit UNIT\n"
          "  --read-op 0|1        the value that means a read, in an op column of 0 and 1\n"
          "  --event Q|D|C        the stage to count in blkparse, ftrace or perf (default: the\n"
          "                       first of these that the trace has)\n"
          "  --skip-bad-lines     count bad lines and go on\n"
          "  Limits: %s a line, %s a request, offsets up to %s, %d disks.\n"
          "\n"
          "Generated workloads:\n"
          "  --workload NAME      one from the list below; --seed picks its requests\n"
          "  --requests N         how many, of one block each (default %d)\n"
          "  --span N             blocks to choose from (default %d)\n"
          "  --writes PERCENT     the share of writes\n"
          "  --zipf-exponent X    0 to 4 (default 1)\n",
          size_text(TRACE_MAX_LINE).text, size_text(TRACE_MAX_LENGTH).text,
          size_text(TRACE_MAX_END).text, TRACE_MAX_DISKS, WORKLOAD_DEFAULT_REQUESTS,
          WORKLOAD_DEFAULT_SPAN);
}

void settings_print_help(FILE *out) {
  print_flags(out);
  const struct workload_kind *kind;
  for (size_t i = 0; (kind = workload_kind_at(i)); i++)
    fprintf(out, "    %-18s %s; %g%% writes\n", kind->name, kind->summary, kind->write_share * 100);
  fputs("\nPolicies:\n", out);
  const struct policy_info *policy;
  for (size_t i = 0; (policy = policy_info_at(i)); i++)
    fprintf(out, "    %-18s %s\n", policy->name, policy->summary);
  fputs("\nTheir constants, as in the plugin:\n", out);
#define X(field, name, value, least, most, help)                                                   \
  fprintf(out, "  %-20s %s (default %g)\n", "--" name " X", help, (double)(value));
  POLICY_TUNABLES(X)
#undef X
}
