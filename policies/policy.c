/* The table of policies, and the dispatch to their rules. */
#include <stdlib.h>
#include <strings.h>

#include "policies/rule.h"

static const struct rule admit_all = {0};

static const struct admission_row {
  const char *name;
  const struct rule *rule;
} admissions[] = {{"all", &admit_all}, {"ghost", &ghost_admission}, {"larc", &larc_admission}};

static const struct policy_row {
  struct policy_info info;
  const struct rule *replacement;
  const struct rule *admission; /* NULL: the replacement's own */
} policies[] = {
    {{"auto", NULL, "keeps choosing what costs least on the present load", false},
     &auto_rule,
     NULL},
    {{"fifo", NULL, "evicts the block that entered first", false}, &fifo_rule, &admit_all},
    {{"lru", NULL, "evicts the least recently used block", false}, &lru_rule, &admit_all},
    {{"mru", NULL, "evicts the most recently used block", false}, &mru_rule, &admit_all},
    {{"random", NULL, "evicts any block", false}, &random_rule, &admit_all},
    {{"lfu", NULL, "evicts the block with the fewest hits", false}, &lfu_rule, &admit_all},
    {{"mfu", NULL, "evicts the block with the most hits", false}, &mfu_rule, &admit_all},
    {{"clock", "second-chance", "fifo in which a hit buys one more round", false},
     &clock_rule,
     &admit_all},
    {{"clean-clock", NULL, "clock that evicts clean blocks first", false},
     &clean_clock_rule,
     &admit_all},
    {{"arc", NULL, "balances recency against frequency", false}, &arc_rule, &admit_all},
    {{"s3fifo", NULL, "soon drops blocks that are used only once", false},
     &s3fifo_rule,
     &admit_all},
    {{"crfp", NULL, "switches between recency and frequency", false}, &crfp_rule, &admit_all},
    {{"glru", NULL, "lru that admits at the second miss", false}, &lru_rule, &ghost_admission},
    {{"larc", NULL, "glru that admits less while it hits", false}, &lru_rule, &larc_admission},
    {{"gcrfp", NULL, "crfp that admits at the second miss", false}, &crfp_rule, &ghost_admission},
    {{"hzt", NULL, "moves hot, read-leaning data to the SSD", false}, &hzt_rule, NULL},
    {{"opt", NULL, "knows the future: the ceiling", true}, &opt_rule, &admit_all},
};

/* A rule with its state. Each has its own arena, so that policy_inherit can pass one rule to the
 * next policy without the other. */
struct bound_rule {
  struct rule rule;
  const struct rule *source;
  void *state;
  struct rule_env *env;
  struct arena arena;
};

struct policy {
  struct bound_rule replacement, admission;
};

static const struct policy_row *policy_row_named(const char *name) {
  for (size_t i = 0; policy_info_at(i); i++) {
    const struct policy_info *info = &policies[i].info;
    if (!strcasecmp(name, info->name) || (info->alias && !strcasecmp(name, info->alias)))
      return &policies[i];
  }
  return NULL;
}

static const struct rule *admission_named(const char *name) {
  for (size_t i = 0; policy_admission_at(i); i++)
    if (!strcasecmp(name, admissions[i].name))
      return admissions[i].rule;
  return NULL;
}

const struct policy_info *policy_info_at(size_t index) {
  return index < sizeof policies / sizeof *policies ? &policies[index].info : NULL;
}

const struct policy_info *policy_info_named(const char *name) {
  const struct policy_row *row = policy_row_named(name);
  return row ? &row->info : NULL;
}

const char *policy_admission_at(size_t index) {
  return index < sizeof admissions / sizeof *admissions ? admissions[index].name : NULL;
}

static struct bound_rule bind_rule(const struct rule *rule, const struct rule_env *env,
                                   bool measuring) {
  struct bound_rule bound = {.source = rule, .arena.measuring = measuring};
  bound.env = arena_object(&bound.arena, sizeof *env);
  if (bound.env)
    *bound.env = *env;
  if (rule && rule->setup && (bound.state = arena_object(&bound.arena, rule->size))) {
    bound.rule = *rule;
    rule->setup(bound.state, bound.env, &bound.arena);
  }
  return bound;
}

static struct policy *build(const struct policy_config *config, const struct policy_host *host,
                            bool measuring) {
  const struct policy_row *row = policy_row_named(config->name);
  if (!row)
    return NULL;
  bool overridden = config->admission[0] && strcasecmp(config->admission, "default") != 0;
  const struct rule *admission = overridden ? admission_named(config->admission) : row->admission;
  struct policy *policy = overridden && !admission ? NULL : malloc(sizeof *policy);
  if (!policy)
    return NULL;
  struct rule_env env = {*config, *host, .admission_overridden = admission != NULL};
  policy->replacement = bind_rule(row->replacement, &env, measuring);
  policy->admission = bind_rule(admission, &env, measuring);
  if (!policy->replacement.arena.failed && !policy->admission.arena.failed)
    return policy;
  policy_destroy(policy);
  return NULL;
}

size_t policy_bytes_taken(const struct policy *policy) {
  return sizeof *policy + policy->replacement.arena.bytes + policy->admission.arena.bytes;
}

size_t policy_memory(const struct policy_config *config) {
  struct policy *model = build(config, &(struct policy_host){0}, true);
  size_t bytes = model ? policy_bytes_taken(model) : 0;
  policy_destroy(model);
  return bytes;
}

struct policy *policy_create(const struct policy_config *config, const struct policy_host *host) {
  const struct policy_info *info = policy_info_named(config->name);
  return info && info->simulator_only && !host->next_use ? NULL : build(config, host, false);
}

void policy_destroy(struct policy *policy) {
  if (!policy)
    return;
  arena_free(policy->replacement.arena);
  arena_free(policy->admission.arena);
  free(policy);
}

/* A rule sizes its lists from the tunables at setup, so its state fits only the same tunables. It
 * reads the other settings at each call, so those may differ. */
static bool inherit_rule(struct bound_rule *heir, struct bound_rule *old) {
  if (heir->source != old->source ||
      !policy_tunables_equal(&heir->env->config.tunables, &old->env->config.tunables))
    return false;
  struct bound_rule unused = *heir;
  *old->env = *heir->env;
  *heir = *old;
  *old = unused;
  return true;
}

bool policy_inherit(struct policy *policy, struct policy *previous) {
  inherit_rule(&policy->admission, &previous->admission);
  return inherit_rule(&policy->replacement, &previous->replacement);
}

#define CALL(bound, hook, ...) (bound).rule.hook((bound).state, __VA_ARGS__)
#define NOTIFY(bound, hook, ...) ((bound).rule.hook ? CALL(bound, hook, __VA_ARGS__) : (void)0)

void policy_request(struct policy *policy, block_no first, uint32_t count, enum access access) {
  NOTIFY(policy->replacement, request, first, count, access);
  NOTIFY(policy->admission, request, first, count, access);
}

void policy_hit(struct policy *policy, slot_no slot, enum access access) {
  NOTIFY(policy->replacement, hit, slot, access);
  NOTIFY(policy->admission, hit, slot, access);
}

void policy_absorbed(struct policy *policy, block_no block, enum access access) {
  NOTIFY(policy->replacement, absorbed, block, access);
  NOTIFY(policy->admission, absorbed, block, access);
}

static bool admits(const struct bound_rule *bound, block_no block, enum access access) {
  return !bound->rule.admit || CALL(*bound, admit, block, access);
}

bool policy_admit(struct policy *policy, block_no block, enum access access) {
  bool own_verdict = admits(&policy->replacement, block, access);
  return policy->admission.source ? admits(&policy->admission, block, access) : own_verdict;
}

slot_no policy_evict(struct policy *policy, block_no incoming) {
  return CALL(policy->replacement, evict, incoming);
}

void policy_insert(struct policy *policy, slot_no slot, enum access access) {
  if (policy->replacement.rule.insert)
    CALL(policy->replacement, insert, slot, access);
  else
    policy_adopt(policy, slot);
}

void policy_adopt(struct policy *policy, slot_no slot) {
  CALL(policy->replacement, adopt, slot);
}

void policy_remove(struct policy *policy, slot_no slot) {
  CALL(policy->replacement, remove, slot);
}

void policy_move(struct policy *policy, slot_no from, slot_no to) {
  if (from != to)
    CALL(policy->replacement, move, from, to);
}

bool policy_is_worth_a_copy(const struct policy *policy, slot_no slot) {
  return !policy->replacement.rule.is_worth_a_copy ||
         CALL(policy->replacement, is_worth_a_copy, slot);
}

bool policy_next_migration(struct policy *policy, struct migration *migration) {
  return policy->replacement.rule.next_migration &&
         CALL(policy->replacement, next_migration, migration);
}

bool policy_tunes_itself(const struct policy *policy) {
  return policy->replacement.rule.read_around;
}

uint32_t policy_read_around(const struct policy *policy) {
  const struct bound_rule *bound = &policy->replacement;
  return bound->rule.read_around ? bound->rule.read_around(bound->state) : 1;
}

void policy_explain(const struct policy *policy, char *text, size_t size) {
  if (!size)
    return;
  text[0] = '\0';
  NOTIFY(policy->replacement, explain, text, size);
}
