#include "tools/replay/clients.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "core/base/util.h"
#include "tools/replay/machine.h"
#include "tools/replay/virtual/virtual.h"

struct clients {
  struct cache *cache;
  const struct load *load;
  uint64_t pause_percent, longest;

  struct mutex mutex;
  struct condition turn_ended, answer_came;
  size_t next;
  bool turn_taken; /* a client waits to send a request, and no later one may overtake it */
  bool *answered;  /* by the requests' `answer` */
  size_t settled;  /* the length of the run of true at the start of `answered` */
};

static uint64_t data_bytes(const struct request *request) {
  return request->verb == VERB_READ || request->verb == VERB_WRITE ? request->length : 0;
}

static const struct request *await_next_request(struct clients *clients) {
  const struct request *request = NULL;
  mutex_lock(&clients->mutex);
  while (clients->turn_taken)
    condition_wait(&clients->turn_ended, &clients->mutex, NEVER);
  if (clients->next < clients->load->count) {
    request = &clients->load->requests[clients->next++];
    clients->turn_taken = true;
    while (clients->settled < request->after)
      condition_wait(&clients->answer_came, &clients->mutex, NEVER);
    uint64_t due = clock_now() + request->pause / 100 * clients->pause_percent;
    while (clock_now() < due)
      condition_wait(&clients->answer_came, &clients->mutex, due);
    clients->turn_taken = false;
    condition_broadcast(&clients->turn_ended);
  }
  mutex_unlock(&clients->mutex);
  return request;
}

static void note_answer(struct clients *clients, const struct request *request) {
  mutex_lock(&clients->mutex);
  clients->answered[request->answer] = true;
  while (clients->answered[clients->settled])
    clients->settled++;
  condition_broadcast(&clients->answer_came);
  mutex_unlock(&clients->mutex);
}

static int send_request(struct cache *cache, const struct request *request, uint8_t *buffer) {
  switch (request->verb) {
  case VERB_READ:
    return cache_read(cache, buffer, request->length, request->offset);
  case VERB_WRITE:
    stamp_sectors(buffer, request->offset, request->length);
    return cache_write(cache, buffer, request->length, request->offset);
  case VERB_ZERO:
    return cache_zero(cache, request->length, request->offset, request->zero_flags);
  case VERB_TRIM:
    return cache_trim(cache, request->length, request->offset);
  default:
    return cache_flush(cache);
  }
}

static void run_client(void *argument) {
  struct clients *clients = argument;
  uint8_t *buffer = need(malloc(clients->longest + 1));
  for (const struct request *request; (request = await_next_request(clients));) {
    cpu_serve_request(data_bytes(request));
    int result = send_request(clients->cache, request, buffer);
    if (!result && request->fua)
      result = cache_flush(clients->cache);
    if (result || (request->verb == VERB_READ &&
                   !sectors_are_stamped(buffer, request->offset, request->length)))
      die("request %td, of %" PRIu32 " bytes at %" PRIu64 ", failed: %s",
          request - clients->load->requests + 1, request->length, request->offset,
          result ? strerror(-result) : "the engine gave the data of another place");
    note_answer(clients, request);
  }
  free(buffer);
}

void clients_run(struct cache *cache, const struct load *load, uint64_t depth,
                 uint64_t pause_percent) {
  struct clients clients = {.cache = cache,
                            .load = load,
                            .pause_percent = pause_percent,
                            .answered = need(calloc(load->count + 1, sizeof(bool)))};
  mutex_init(&clients.mutex);
  condition_init(&clients.turn_ended);
  condition_init(&clients.answer_came);
  for (size_t i = 0; i < load->count; i++)
    clients.longest = max_u64(clients.longest, data_bytes(&load->requests[i]));
  struct thread *threads[MOST_CLIENTS] = {0};
  for (uint64_t i = 0; i < depth; i++)
    threads[i] = need(thread_start("client", run_client, &clients));
  for (uint64_t i = 0; i < depth; i++)
    thread_join(threads[i]);
  free(clients.answered);
}
