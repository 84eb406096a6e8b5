#include <inttypes.h>
#include <json.h>

#include "core/base/platform.h"
#include "core/base/status_fields.h"
#include "tools/hybridctl/report.h"

static struct phrase id_text(const struct report *report) {
  struct phrase id;
  snprintf(id.text, sizeof id.text, "%016" PRIx64, report->status.id);
  return id;
}

static void add_setting(struct json_object *object, const struct report *report, const char *name,
                        const char *value) {
  json_object_object_add(object, name, report->running ? json_object_new_string(value) : NULL);
}

void report_json(FILE *out, const struct report *report) {
  const struct cache_status *status = &report->status;
  struct json_object *object = json_object_new_object();
  json_object_object_add(object, "id", json_object_new_string(id_text(report).text));
  json_object_object_add(object, "running", json_object_new_boolean(report->running));
  add_setting(object, report, "mode", mode_name(status->mode));
  add_setting(object, report, "policy", status->policy);
  add_setting(object, report, "admission", status->admission);
  add_setting(object, report, "policy_choice", status->policy_choice);
  const struct status_field *field;
  for (size_t i = 0; (field = status_field_at(i)); i++) {
    uint64_t value = status_get(status, field);
    json_object_object_add(object, field->name,
                           field->kind == FIELD_ALARM ? json_object_new_boolean(value != 0)
                                                      : json_object_new_uint64(value));
  }
  int style = JSON_C_TO_STRING_PRETTY | JSON_C_TO_STRING_SPACED | JSON_C_TO_STRING_NOSLASHESCAPE;
  fprintf(out, "%s\n", json_object_to_json_string_ext(object, style));
  json_object_put(object);
}

/* ---- Prometheus ---- */

static void declare(FILE *out, const char *name, const char *suffix, const char *type,
                    const char *help) {
  fprintf(out, "# HELP hybrid_%s%s %s\n# TYPE hybrid_%s%s %s\n", name, suffix, help, name, suffix,
          type);
}

/* Leaves the labels open. The first tells one cache's series from another's. */
static void begin_sample(FILE *out, const struct report *report, const char *name,
                         const char *suffix) {
  struct phrase cache = report->name ? excerpt(report->name) : id_text(report);
  fprintf(out, "hybrid_%s%s{cache=\"", name, suffix);
  for (const char *letter = cache.text; *letter; letter++)
    fprintf(out, "%s%c", *letter == '"' || *letter == '\\' ? "\\" : "", *letter);
  fputc('"', out);
}

static void print_latencies(FILE *out, const struct report *report) {
  const char *name = "request_duration_seconds";
  declare(out, name, "", "summary", "Time to answer a request, since the server's start");
  for (enum operation operation = 0; operation < OPERATIONS; operation++) {
    const struct latency *latency = &report->status.latency[operation];
    const char *verb = operation_name(operation);
    const char *quantiles[] = {"0.5", "0.99", "0.999"};
    uint64_t values[] = {latency->p50, latency->p99, latency->p999};
    for (size_t i = 0; i < 3; i++) {
      begin_sample(out, report, name, "");
      fprintf(out, ",operation=\"%s\",quantile=\"%s\"} ", verb, quantiles[i]);
      if (latency->count)
        fprintf(out, "%.9f\n", (double)values[i] / SECOND);
      else
        fputs("NaN\n", out);
    }
    begin_sample(out, report, name, "_sum");
    fprintf(out, ",operation=\"%s\"} %.9f\n", verb, (double)latency->total / SECOND);
    begin_sample(out, report, name, "_count");
    fprintf(out, ",operation=\"%s\"} %" PRIu64 "\n", verb, latency->count);
  }
}

void report_prometheus(FILE *out, const struct report *report) {
  const struct cache_status *status = &report->status;
  declare(out, "running", "", "gauge", "Whether a server is serving the cache");
  begin_sample(out, report, "running", "");
  fprintf(out, "} %d\n", report->running);
  const struct status_field *field;
  for (size_t i = 0; (field = status_field_at(i)); i++) {
    bool is_counter = field->kind == FIELD_COUNTER;
    if (field->kind == FIELD_LATENCY || (is_counter && !report->running))
      continue;
    const char *suffix = is_counter ? "_total" : "";
    declare(out, field->name, suffix, is_counter ? "counter" : "gauge", field->help);
    begin_sample(out, report, field->name, suffix);
    fprintf(out, "} %" PRIu64 "\n", status_get(status, field));
  }
  if (!report->running)
    return;
  declare(out, "info", "", "gauge", "The cache's settings, as labels");
  begin_sample(out, report, "info", "");
  fprintf(out, ",mode=\"%s\",policy=\"%s\",admission=\"%s\"} 1\n", mode_name(status->mode),
          status->policy, status->admission);
  print_latencies(out, report);
}
