#include "tools/sim/output/advice.h"

#include <math.h>
#include <stdarg.h>
#include <string.h>

#include "tools/sim/output/figures.h"

#define LEAST_USEFUL_SAVING 0.05 /* of the time without a cache */
#define ENOUGH_OF_THE_SAVING 0.9 /* of the most that any size saves */
#define AS_FAST 1.03

__attribute__((format(printf, 2, 3))) static void say(struct advice *advice, const char *format,
                                                      ...) {
  va_list arguments;
  va_start(arguments, format);
  vsnprintf(advice->sentences[advice->sentence_count++], sizeof advice->sentences[0], format,
            arguments);
  va_end(arguments);
}

static bool is_of(const struct run *run, const char *policy) {
  return strcmp(run->policy->name, policy) == 0;
}

/* No policy but `auto` acts on --favor, so only it is advised for speed or endurance. */
static bool is_candidate(const struct study *study, const struct run *run, uint32_t blocks) {
  return run->blocks == blocks && !run->policy->simulator_only && run->mode != MODE_PASSTHROUGH &&
         (study->scene.settings->plugin.favor == FAVOR_BALANCE || is_of(run, "auto"));
}

/* Returns infinity if no run of this size has settings that the plugin can use. */
static double least_time(const struct study *study, uint32_t blocks) {
  double least = INFINITY;
  for (size_t i = 0; i < study->listed_count; i++)
    if (is_candidate(study, &study->runs[i], blocks))
      least = fmin(least, study_time(study, &study->runs[i]));
  return least;
}

static double time_at_all_sizes(const struct study *study, const struct run *run) {
  double sum = 0;
  for (size_t i = 0; i < study->sizes.count; i++)
    sum += study_time(study, study_find(study, run->policy, study->sizes.at[i], run->mode));
  return sum;
}

/* Of runs that are about as fast: first one that keeps the HDD complete; then `auto`, which follows
 * a load that changes; then less wear; then the policy that does best at the other sizes. */
static bool is_preferable(const struct study *study, const struct run *run,
                          const struct run *other) {
  if ((run->mode == MODE_WRITEBACK) != (other->mode == MODE_WRITEBACK))
    return other->mode == MODE_WRITEBACK;
  if (is_of(run, "auto") != is_of(other, "auto"))
    return is_of(run, "auto");
  if (run->ssd_writes != other->ssd_writes)
    return run->ssd_writes < other->ssd_writes;
  return time_at_all_sizes(study, run) < time_at_all_sizes(study, other);
}

static const struct run *best_run(const struct study *study, uint32_t blocks) {
  double limit = least_time(study, blocks) * AS_FAST;
  const struct run *best = NULL;
  for (const struct run *run = study->runs; run < study->runs + study->listed_count; run++)
    if (is_candidate(study, run, blocks) && study_time(study, run) <= limit &&
        (!best || is_preferable(study, run, best)))
      best = run;
  return best;
}

static void write_command(struct advice *advice, const struct study *study, const struct run *run) {
  struct options defaults;
  options_init(&defaults);
  size_t used = (size_t)snprintf(advice->command, sizeof advice->command,
                                 "nbdkit -U nbd.sock hybrid ssd=SSD hdd=HDD policy=%s mode=%s",
                                 run->policy->name, mode_name(run->mode));
  const struct option_info *option;
  for (size_t i = 0; (option = option_at(i)) && used < sizeof advice->command; i++) {
    char usual[64], chosen[64];
    option_value(option, &defaults, usual, sizeof usual);
    option_value(option, &study->scene.settings->plugin, chosen, sizeof chosen);
    bool is_for_another = (strcmp(option->name, "seed") == 0 && !is_of(run, "random")) ||
                          (strcmp(option->name, "favor") == 0 && !is_of(run, "auto"));
    if (strcmp(usual, chosen) != 0 && !is_for_another)
      used += (size_t)snprintf(advice->command + used, sizeof advice->command - used, " %s=%s",
                               option->name, chosen);
  }
}

static void advise_on_size(struct advice *advice, const struct study *study,
                           const struct sizes *sizes, double most_saving) {
  uint64_t footprint = study->scene.load->distinct_blocks;
  uint32_t largest = sizes->at[sizes->count - 1];
  struct size_text size = study_size_text(study, advice->blocks);
  double saving = study_bare_time(study) - least_time(study, advice->blocks);
  if (sizes->count == 1)
    say(advice,
        "Only %s was tried. Leave out --size and --blocks to learn where more SSD stops "
        "paying.",
        size.text);
  else if (advice->blocks < largest)
    say(advice,
        "Past %s, more SSD buys little: that size gives %s of the most time that any size "
        "up to %s saves.",
        size.text, percent_figure(saving / most_saving).text, study_size_text(study, largest).text);
  else if (largest >= footprint)
    say(advice,
        "Past %s, more SSD buys little: that size holds all the data that the load touches. "
        "The smaller sizes tried are clearly slower.",
        size.text);
  else
    say(advice,
        "More SSD still pays at %s, the largest size tried. Try sizes up to %s, which holds "
        "all the data that the load touches.",
        size.text, study_size_text(study, footprint).text);
}

static void advise_on_settings(struct advice *advice, const struct study *study) {
  const struct run *run = best_run(study, advice->blocks);
  uint32_t block_size = study->scene.settings->block_size;
  say(advice, "At that size, %s in %s mode hits %s of accesses and takes %s of the HDD's own time.",
      run->policy->name, mode_name(run->mode), percent_figure(run_hit_rate(run)).text,
      percent_figure(study_time(study, run) / study_bare_time(study)).text);
  if (run->explanation[0])
    say(advice, "Its last choice: %s", run->explanation);
  if (is_of(run, "auto"))
    say(advice, "On the device, auto also sends long sequential streams past the SSD. Add "
                "sequential=0 to cache them as here.");
  say(advice, "Format the SSD with --block-size %uK%s, and serve it with:",
      (unsigned)max_u64(block_size / KIB, 4), block_size < 4 * KIB ? " (the device's least)" : "");
  write_command(advice, study, run);
}

struct advice advise(const struct study *study) {
  const struct load *load = study->scene.load;
  struct sizes sizes = sizes_ascending(study->sizes);
  struct advice advice = {.blocks = sizes.at[sizes.count / 2]};
  double bare = study_bare_time(study), most_saving = -INFINITY;
  for (size_t i = 0; i < sizes.count; i++)
    most_saving = fmax(most_saving, bare - least_time(study, sizes.at[i]));
  if (isinf(most_saving)) {
    say(&advice, "No run is of a cache that the plugin can be: add another --policy or --mode.");
    return advice;
  }
  double first_touches = (double)load->distinct_blocks / (double)load->accesses;
  if (first_touches > 0.5)
    say(&advice,
        "%s of accesses are the first to their block, which no cache can hit. If the load "
        "repeats over hours or days, a longer trace will show more gain.",
        percent_figure(first_touches).text);
  if (most_saving <= LEAST_USEFUL_SAVING * bare) {
    say(&advice,
        "An SSD of up to %s buys little for this load: no run saves more than %.0f%% of the "
        "HDD's own time.",
        study_size_text(study, sizes.at[sizes.count - 1]).text, 100 * LEAST_USEFUL_SAVING);
    return advice;
  }
  size_t knee = 0;
  while (bare - least_time(study, sizes.at[knee]) < ENOUGH_OF_THE_SAVING * most_saving)
    knee++;
  advice.blocks = sizes.at[knee];
  advise_on_size(&advice, study, &sizes, most_saving);
  advise_on_settings(&advice, study);
  return advice;
}
