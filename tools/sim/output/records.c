#include "tools/sim/output/records.h"

#include <errno.h>
#include <inttypes.h>
#include <json.h>
#include <math.h>
#include <string.h>

struct field {
  const char *name;
  enum { FIELD_WORD, FIELD_NUMBER, FIELD_NULL } kind;
  char text[48]; /* never a user's text, so CSV needs no quotes */
};

struct run_record {
  struct field fields[32];
  size_t count;
};

static void add_word(struct run_record *record, const char *name, const char *word) {
  struct field *field = &record->fields[record->count++];
  *field = (struct field){.name = name, .kind = FIELD_WORD};
  snprintf(field->text, sizeof field->text, "%s", word);
}

static void add_count(struct run_record *record, const char *name, uint64_t count) {
  struct field *field = &record->fields[record->count++];
  *field = (struct field){.name = name, .kind = FIELD_NUMBER};
  snprintf(field->text, sizeof field->text, "%" PRIu64, count);
}

static void add_real(struct run_record *record, const char *name, double value) {
  struct field *field = &record->fields[record->count++];
  *field = (struct field){.name = name, .kind = isnan(value) ? FIELD_NULL : FIELD_NUMBER};
  if (isnan(value))
    return;
  snprintf(field->text, sizeof field->text, "%.6f", value);
  for (size_t end = strlen(field->text);
       field->text[end - 1] == '0' && field->text[end - 2] != '.';)
    field->text[--end] = '\0';
}

static struct run_record record_of(const struct study *study, const struct run *run) {
  const struct settings *settings = study->scene.settings;
  struct times times = run_times(run, &settings->costs);
  struct run_record record = {0};
  add_word(&record, "policy", run->policy->name);
  add_word(&record, "mode", mode_name(run->mode));
  add_count(&record, "blocks", run->blocks);
  add_count(&record, "block_size", settings->block_size);
  add_count(&record, "accesses", run_accesses(run));
  add_count(&record, "hits", run_hits(run));
  add_count(&record, "misses", run->read_misses + run->write_misses);
  add_count(&record, "read_hits", run->read_hits);
  add_count(&record, "read_misses", run->read_misses);
  add_count(&record, "compulsory_misses", study->scene.load->distinct_blocks);
  add_real(&record, "hit_rate", run_hit_rate(run));
  add_real(&record, "read_hit_rate", run_read_hit_rate(run));
  add_count(&record, "ssd_writes", run->ssd_writes);
  add_count(&record, "hdd_reads", run->hdd_reads);
  add_count(&record, "hdd_writes", run->hdd_writes);
  add_real(&record, "read_time_ms", times.read);
  add_real(&record, "write_time_ms", times.write);
  add_real(&record, "migration_time_ms", times.migration);
  add_real(&record, "time_ms", times.total);
  add_real(&record, "average_time_ms", times.total / (double)run_accesses(run));
  if (settings->baseline) {
    const struct run *base = study_find(study, settings->baseline, run->blocks, run->mode);
    add_real(&record, "relative_hits", ratio((double)run_hits(run), (double)run_hits(base)));
    add_real(&record, "relative_ssd_writes",
             ratio((double)run->ssd_writes, (double)base->ssd_writes));
  }
  return record;
}

static bool add_json_field(struct json_object *object, const struct field *field) {
  struct json_object *value = NULL;
  if (field->kind != FIELD_NULL) {
    /* A number is printed from its text, so that JSON and CSV agree to the digit. */
    value = field->kind == FIELD_WORD ? json_object_new_string(field->text)
                                      : json_object_new_double_s(0, field->text);
    if (!value)
      return false;
  }
  return json_object_object_add(object, field->name, value) == 0;
}

int print_json(FILE *out, const struct study *study, struct error *error) {
  struct json_object *array = json_object_new_array();
  bool is_whole = array != NULL;
  for (size_t r = 0; is_whole && r < study->listed_count; r++) {
    struct run_record record = record_of(study, &study->runs[r]);
    struct json_object *object = json_object_new_object();
    is_whole = object && json_object_array_add(array, object) == 0;
    for (size_t i = 0; is_whole && i < record.count; i++)
      is_whole = add_json_field(object, &record.fields[i]);
  }
  const int style = JSON_C_TO_STRING_PRETTY | JSON_C_TO_STRING_SPACED;
  const char *text = is_whole ? json_object_to_json_string_ext(array, style) : NULL;
  if (text)
    fprintf(out, "%s\n", text);
  json_object_put(array);
  return text ? 0 : fail(error, ENOMEM, "out of memory");
}

void print_csv(FILE *out, const struct study *study) {
  for (size_t r = 0; r < study->listed_count; r++) {
    struct run_record record = record_of(study, &study->runs[r]);
    for (size_t i = 0; r == 0 && i < record.count; i++)
      fprintf(out, "%s%c", record.fields[i].name, i + 1 < record.count ? ',' : '\n');
    for (size_t i = 0; i < record.count; i++)
      fprintf(out, "%s%c", record.fields[i].text, i + 1 < record.count ? ',' : '\n');
  }
}
