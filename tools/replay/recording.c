/* Reads the output of nbdkit's log filter, which has a line for each request and for its answer:
 *
 *   2024-05-01 12:00:00.000100 connection=1 Write id=7 offset=0x1000 count=0x200 fua=0 ...
 *   2024-05-01 12:00:00.002300 connection=1 ...Write id=7 return=0
 */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "core/base/platform.h"
#include "core/base/util.h"
#include "core/devices/device.h"
#include "tools/replay/load.h"
#include "tools/replay/machine.h"

#define MOST_IN_FLIGHT 1024
#define LONGEST_TRANSFER (64 * MIB) /* nbdkit's own limit */

struct flight {
  uint64_t connection, id;
  size_t request;
};

struct recording {
  struct load *load;
  const char *path;
  char *line;
  size_t line_number, answers;
  uint64_t answered_at;
  struct flight flights[MOST_IN_FLIGHT];
  size_t in_flight;
};

static _Noreturn void refuse(const struct recording *recording, const char *fault) {
  die("%s:%zu: %s. A recording is the whole output of nbdkit's log filter", recording->path,
      recording->line_number, fault);
}

static uint64_t field(const struct recording *recording, const char *key) {
  const char *found = strstr(recording->line, key);
  char *end = NULL;
  uint64_t value = found ? strtoull(found + strlen(key), &end, 0) : 0;
  if (!found || end == found + strlen(key))
    refuse(recording, "the line lacks one of its numbers");
  return value;
}

static uint64_t line_time(const struct recording *recording) {
  struct tm date = {0};
  const char *fraction = strptime(recording->line, "%Y-%m-%d %H:%M:%S", &date);
  if (!fraction || *fraction != '.')
    refuse(recording, "the line does not start with a time");
  return (uint64_t)timegm(&date) * SECOND + strtoull(fraction + 1, NULL, 10) * 1000;
}

static void note_range(const struct recording *recording, struct request *request) {
  uint64_t length = field(recording, " count="), size = recording->load->disk_size;
  request->offset = field(recording, " offset=");
  if (request->offset > size || length > size - request->offset)
    refuse(recording, "the request is outside the size that a Connect line gave");
  if (length > (request->verb <= VERB_WRITE ? LONGEST_TRANSFER : UINT32_MAX))
    refuse(recording, "the request is longer than NBD allows");
  request->length = (uint32_t)length;
  request->fua = strstr(recording->line, " fua=1");
  request->zero_flags = strstr(recording->line, " trim=1") ? ZERO_MAY_TRIM : 0;
}

static void note_request(struct recording *recording, enum verb verb) {
  if (recording->in_flight == MOST_IN_FLIGHT)
    refuse(recording, "too many requests have no answer");
  struct request *request = load_append(recording->load);
  request->verb = verb;
  if (verb != VERB_FLUSH)
    note_range(recording, request);
  request->after = recording->answers;
  /* With nothing in flight, the time since the last answer is the client's own. */
  uint64_t time = line_time(recording);
  if (!recording->in_flight && recording->answers && time > recording->answered_at)
    request->pause = time - recording->answered_at;
  recording->flights[recording->in_flight++] = (struct flight){
      field(recording, " connection="), field(recording, " id="), recording->load->count - 1};
}

static void land(struct recording *recording, struct flight *flight) {
  recording->load->requests[flight->request].answer = recording->answers++;
  *flight = recording->flights[--recording->in_flight];
}

static void note_answer(struct recording *recording) {
  uint64_t connection = field(recording, " connection="), id = field(recording, " id=");
  recording->answered_at = line_time(recording);
  for (size_t i = 0; i < recording->in_flight; i++)
    if (recording->flights[i].connection == connection && recording->flights[i].id == id) {
      land(recording, &recording->flights[i]);
      return;
    }
  refuse(recording, "the line answers no request");
}

static void read_line(struct recording *recording) {
  static const char *const verbs[VERBS] = {"Read", "Write", "Zero", "Trim", "Flush"};
  char action[16];
  if (sscanf(recording->line, "%*s %*s connection=%*s %15s", action) != 1)
    return;
  if (!strcmp(action, "Connect"))
    recording->load->disk_size = max_u64(recording->load->disk_size, field(recording, " size="));
  bool is_answer = !strncmp(action, "...", 3);
  for (enum verb verb = 0; verb < VERBS; verb++) {
    if (is_answer && !strcmp(action + 3, verbs[verb]))
      note_answer(recording);
    else if (!strcmp(action, verbs[verb]))
      note_request(recording, verb);
  }
}

void load_recording(struct load *load, const char *path, uint64_t limit) {
  FILE *file = fopen(path, "re");
  if (!file)
    die("cannot open %s: %s", path, strerror(errno));
  struct recording recording = {.load = load, .path = path};
  size_t room = 0;
  while (load->count < limit && getline(&recording.line, &room, file) > 0) {
    recording.line_number++;
    read_line(&recording);
  }
  if (ferror(file))
    die("cannot read %s: %s", path, strerror(errno));
  if (!load->count)
    refuse(&recording, "there are no requests");
  while (recording.in_flight)
    land(&recording, recording.flights);
  free(recording.line);
  fclose(file);
}
