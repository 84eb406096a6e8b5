/* Random requests, each checked against the model, and the errors that each may return. */
#include <errno.h>
#include <inttypes.h>
#include <string.h>

#include "tests/crash/world.h"

/* Far beyond any stall or back-off. */
#define PATIENCE (600 * SECOND)

static struct client {
  uint32_t requests;
  uint32_t next_block; /* continues its stream */
  uint8_t buffer[LONGEST_REQUEST + SECTOR];
} clients[MOST_CLIENTS];

static uint32_t last_block; /* of any client's latest request */
static uint32_t stream_block, stream_end;
static bool is_configuring, is_draining;

struct request {
  struct stretch span;
  uint64_t offset, length;
  uint32_t first_block, end_block;
  struct trouble before;
};

static uint32_t pieces_per_block(void) {
  return BLOCK / SECTOR * PIECES_PER_SECTOR;
}

static struct request request_for(struct stretch span) {
  span.end = (uint32_t)min_u64(span.end, world.hdd.device.size / SECTOR * PIECES_PER_SECTOR);
  return (struct request){.span = span,
                          .offset = piece_offset(span.first),
                          .length = piece_offset(span.end) - piece_offset(span.first),
                          .first_block = span.first / pieces_per_block(),
                          .end_block = (span.end - 1) / pieces_per_block() + 1,
                          .before = world.trouble};
}

static struct request request_for_blocks(uint32_t first, uint32_t count) {
  return request_for(
      (struct stretch){first * pieces_per_block(), (first + count) * pieces_per_block()});
}

/* Less than a block, and less than the span. */
static uint32_t draw_margin(struct stretch span, uint32_t unit) {
  return unit * (uint32_t)random_below(min_u64(span.end - span.first, pieces_per_block()) / unit);
}

static struct request draw_request(struct client *client) {
  const struct window *window = &world.windows[random_below(WINDOWS)];
  uint32_t first = window->first + (uint32_t)random_below(window->count);
  if (one_in(world.same_block_one_in))
    first = last_block;
  else if (one_in(4) && client->next_block < world.block_count)
    first = client->next_block;
  uint64_t most = one_in(world.long_one_in) ? (one_in(8) ? 160 : 24) : one_in(2) ? 4 : 1;
  uint64_t count = 1 + random_below(min_u64(most, LONGEST_REQUEST / BLOCK));
  if (world.kind == ROOMY && one_in(6))
    count = LONGEST_REQUEST / BLOCK - random_below(100);
  struct stretch span = request_for_blocks(first, (uint32_t)count).span;
  if (one_in(world.unaligned_one_in)) {
    uint32_t unit = one_in(3) ? 1 : PIECES_PER_SECTOR;
    span.first += draw_margin(span, unit);
    span.end -= draw_margin(span, unit);
  }
  last_block = first;
  client->next_block = first + (uint32_t)count;
  return request_for(span);
}

static bool any_block(const bool *flags, const struct request *request) {
  return memchr(flags + request->first_block, true, request->end_block - request->first_block);
}

static bool any_block_at_all(const bool *flags) {
  return memchr(flags, true, world.block_count);
}

/* An answer that comes after the cut reaches nobody. */
static int answer(int result) {
  while (world.power_is_off)
    virtual_sleep(PATIENCE);
  TRACE("gets %d", result);
  virtual_limit(clock_now() + PATIENCE);
  tally.requests++;
  tally.failed_requests += result != 0;
  return result;
}

/* ---- Excuses for errors ---- */

static bool ssd_may_withhold(const struct request *request) {
  return world.trouble.ssd_faults && any_block(world.may_be_dirty, request);
}

static bool read_may_fail(const struct request *request) {
  return world.trouble.hdd_read_faults > request->before.hdd_read_faults ||
         any_block(world.damaged, request) || ssd_may_withhold(request);
}

/* A whole block replaces damaged data without reading it. */
static bool merges_into_damage(const struct request *request) {
  bool *damaged = world.damaged;
  return (request->offset % BLOCK && damaged[request->first_block]) ||
         ((request->offset + request->length) % BLOCK && damaged[request->end_block - 1]);
}

static bool disks_refuse_writes(void) {
  const struct trouble *trouble = &world.trouble;
  return trouble->hdd_faults || trouble->no_space || (trouble->ssd_faults && trouble->markers_fail);
}

static bool flush_may_fail(void) {
  return disks_refuse_writes() ||
         (world.trouble.ssd_faults && any_block_at_all(world.may_be_dirty));
}

/* ---- Requests ---- */

static void trace_request(const char *verb, const struct request *request) {
  TRACE("%s %" PRIu64 "+%" PRIu64 " (blocks %" PRIu32 "..%" PRIu32 ")", verb, request->offset,
        request->length, request->first_block, request->end_block - 1);
}

static void check_read(uint8_t *buffer, const struct request *request) {
  struct reading reading;
  trace_request("reads", request);
  memset(buffer, 0xcc, request->length);
  model_begin_reading(&reading);
  int result = answer(cache_read(world.cache, buffer, request->length, request->offset));
  REQUIRE(!result || read_may_fail(request), "a read at %" PRIu64 " fails with %d for no reason",
          request->offset, result);
  if (!result)
    model_check_read(&reading, request->span, buffer);
  model_end_reading(&reading);
}

static void check_map(const struct request *request) {
  struct reading reading;
  bool is_hole;
  trace_request("maps", request);
  model_begin_reading(&reading);
  uint64_t length = cache_extent(world.cache, request->length, request->offset, &is_hole);
  answer(0);
  REQUIRE(length && length <= request->length, "an extent has %" PRIu64 " bytes", length);
  struct stretch span = request->span;
  while (piece_offset(span.end) > request->offset + length)
    span.end--;
  if (is_hole)
    model_check_hole(&reading, span);
  model_end_reading(&reading);
}

static void check_warm(const struct request *request) {
  trace_request("warms", request);
  int result = answer(cache_warm(world.cache, request->length, request->offset));
  REQUIRE(!result || faults_struck() || read_may_fail(request), "warming fails with %d", result);
}

static void mark_blocks(bool *flags, const struct request *request) {
  memset(flags + request->first_block, true, request->end_block - request->first_block);
}

/* A trim changes only the blocks that it covers whole, and so never a short one at the disk's end.
 */
static struct stretch whole_blocks(const struct request *request) {
  return (struct stretch){(uint32_t)round_up(request->span.first, pieces_per_block()),
                          (uint32_t)round_down(request->span.end, pieces_per_block())};
}

static bool ssd_is_out_of_service(void) {
  struct cache_status status = {0};
  if (world.trouble.ssd_faults)
    cache_status(world.cache, &status);
  return status.ssd_failed;
}

static int check_change(uint8_t *buffer, const struct request *request, enum change_kind change) {
  bool can_dirty = change != CHANGE_TRIM && !ssd_is_out_of_service();
  struct stretch span = change == CHANGE_TRIM ? whole_blocks(request) : request->span;
  unsigned flags = change == CHANGE_ZERO ? (unsigned)random_below(4) : 0;
  if (can_dirty && world.write_back_periods % 2)
    mark_blocks(world.may_be_dirty, request);
  mark_blocks(world.touched, request);
  warmth_note_changed(request->first_block, request->end_block);
  stamp began = model_begin_change(span, change);
  trace_request((const char *[]){"writes", "zeroes", "trims"}[change], request);
  TRACE("  as #%" PRIu32, began);

  int result;
  if (change == CHANGE_WRITE) {
    pattern_fill(buffer, span, began);
    result = cache_write(world.cache, buffer, request->length, request->offset);
  } else if (change == CHANGE_ZERO) {
    result = cache_zero(world.cache, request->length, request->offset, flags);
  } else {
    result = cache_trim(world.cache, request->length, request->offset);
  }
  answer(result);

  bool declined = result == -ENOTSUP && flags & ZERO_FAST;
  model_end_change(span, began, declined ? REFUSED_UNTOUCHED : result ? FAILED : DONE);
  REQUIRE(!result || declined || disks_refuse_writes() || ssd_may_withhold(request) ||
              merges_into_damage(request),
          "a change at %" PRIu64 " fails with %d for no reason", request->offset, result);
  return result;
}

void note_flushed(const struct reading *reading, bool hdd_was_complete) {
  if (hdd_was_complete) {
    tally.hdd_checks++;
    model_check_hdd(reading, &world.hdd);
  }
  model_flushed(reading->began);
}

int flush(void) {
  struct reading reading;
  bool hdd_was_complete = world.hdd_is_complete;
  TRACE("flushes");
  model_begin_reading(&reading);
  int result = answer(cache_flush(world.cache));
  REQUIRE(!result || flush_may_fail(), "a flush fails with %d for no reason", result);
  if (!result)
    note_flushed(&reading, hdd_was_complete);
  model_end_reading(&reading);
  return result;
}

static void check_damaged_range(void *context, uint64_t offset, uint64_t length) {
  (void)context;
  for (uint64_t at = round_down(offset, BLOCK); at < offset + length; at += BLOCK)
    REQUIRE(world.damaged[at / BLOCK] || world.trouble.ssd_faults || world.power_is_off,
            "a drain calls the sound block at %" PRIu64 " damaged", at);
}

bool go_on(void *is_impatient, uint64_t done, uint64_t total) {
  REQUIRE(done <= total, "the progress is %" PRIu64 " of %" PRIu64, done, total);
  return !*(bool *)is_impatient || one_in(2);
}

static int run_drain(bool is_impatient) {
  struct reading reading;
  struct error error = {""};
  uint64_t periods = world.write_back_periods;
  TRACE("drains");
  is_draining = true;
  model_begin_reading(&reading);
  begin_unwindable();
  struct observer observer = {go_on, check_damaged_range, &is_impatient};
  int result = cache_drain(world.cache, one_in(8) ? NULL : &observer, &error);
  end_unwindable();
  answer(result);
  is_draining = false;
  bool lacks_marker = world.trouble.markers_fail && !world.ssd_is_writable;
  REQUIRE(!result || faults_struck() || lacks_marker || (result == -EINTR && is_impatient) ||
              (result == -EBADMSG && any_block_at_all(world.damaged)),
          "a drain fails with %d for no reason: %s", result, error.text);
  if (!result) {
    tally.hdd_checks++;
    model_check_hdd(&reading, &world.hdd);
    world.hdd_is_complete |= periods % 2 == 0 && periods == world.write_back_periods;
  }
  model_end_reading(&reading);
  return result;
}

int drain(void) {
  return run_drain(false);
}

static void note_mode(enum mode mode) {
  world.write_back_periods += world.write_back_periods % 2 != (mode == MODE_WRITEBACK);
  world.hdd_is_complete &= mode != MODE_WRITEBACK;
  if (mode == MODE_PASSTHROUGH)
    warmth_excuse();
}

static void configure(void) {
  static struct options options;
  struct error error = {""};
  is_configuring = true;
  cache_options(world.cache, &options);
  draw_live_options(&options);
  if (options.mode == MODE_WRITEBACK && world.options.mode != MODE_WRITEBACK) {
    note_mode(options.mode);
    /* The changes in flight may yet see the new mode. */
    for (uint32_t block = 0; block < world.block_count; block++)
      world.may_be_dirty[block] |= world.touched[block];
  }
  if (options.mode == MODE_PASSTHROUGH)
    warmth_excuse();
  begin_unwindable();
  begin_shortage(4);
  int result = cache_configure(world.cache, &options, &error);
  bool was_short = end_shortage();
  end_unwindable();
  REQUIRE(!answer(result) || was_short, "new options are refused: %s", error.text);
  if (!result)
    world.options = options;
  note_mode(world.options.mode);
  is_configuring = false;
}

static enum action draw_action(void) {
  uint64_t total = 0;
  for (enum action action = 0; action < ACTIONS; action++)
    total += world.weights[action];
  enum action action = 0;
  for (uint64_t left = random_below(total); left >= world.weights[action]; action++)
    left -= world.weights[action];
  return action;
}

/* A burst of writes shorter than a page. They share pages, and make many changes at little cost.
 * Neighbours in many tiles are what the engine merges. */
static void scatter(struct client *client) {
  struct window window =
      one_in(4) ? (struct window){0, world.block_count} : world.windows[random_below(WINDOWS)];
  /* Zeroes are what a discarded page may show too. */
  enum change_kind change = one_in(5) ? CHANGE_ZERO : CHANGE_WRITE;
  uint32_t longest = PICK32(1, 3, 7), shortest = PICK32(1, longest), next = 0;
  for (uint64_t left = 1 + random_below(one_in(8) && !world.plan.brief ? 250 : 12); left; left--) {
    uint32_t sector = window.first * BLOCK_SECTORS +
                      (uint32_t)random_below((uint64_t)(window.count - 1) * BLOCK_SECTORS);
    if (next && next < world.hdd.device.size / SECTOR && one_in(2))
      sector = next;
    next = sector + shortest + (uint32_t)random_below(longest - shortest + 1);
    struct request request =
        request_for((struct stretch){sector * PIECES_PER_SECTOR, next * PIECES_PER_SECTOR});
    check_change(client->buffer, &request, change);
  }
}

static void go_past_the_end(uint8_t *buffer) {
  uint64_t offset = PICK(world.hdd.device.size - BLOCK + 1, UINT64_MAX - SECTOR);
  struct cache *cache = world.cache;
  REQUIRE(cache_read(cache, buffer, BLOCK, offset) == -EINVAL &&
              cache_write(cache, buffer, BLOCK, offset) == -ENOSPC &&
              cache_zero(cache, BLOCK, offset, 0) == -ENOSPC &&
              cache_trim(cache, BLOCK, offset) == -EINVAL &&
              cache_warm(cache, BLOCK, offset) == -EINVAL,
          "a request past the end is not refused");
}

static void act(struct client *client) {
  struct request request = draw_request(client);
  uint8_t *buffer = client->buffer + (one_in(2) ? 0 : random_below(SECTOR));
  enum action action = draw_action();
  switch (action) {
  case READ:
    check_read(buffer, &request);
    break;
  case WRITE:
  case ZERO:
  case TRIM: {
    enum change_kind change = action == WRITE  ? CHANGE_WRITE
                              : action == ZERO ? CHANGE_ZERO
                                               : CHANGE_TRIM;
    if (!check_change(buffer, &request, change) && one_in(world.fua_one_in))
      flush();
    break;
  }
  case SCATTER:
    scatter(client);
    break;
  case WARM:
    check_warm(&request);
    break;
  case MAP:
    if (one_in(3))
      request = request_for_blocks(request.first_block, 1 + (uint32_t)random_below(200));
    check_map(&request);
    break;
  case FLUSH:
    flush();
    break;
  case DRAIN:
    if (!is_draining)
      run_drain(one_in(8));
    break;
  case CONFIGURE:
    if (!is_configuring)
      configure();
    break;
  default:
    if (one_in(16))
      go_past_the_end(buffer);
    virtual_sleep(random_below(2 * SECOND >> random_below(6)));
  }
}

/* The clients share one stream of tiles, and overtake each other. */
static void continue_stream(struct client *client) {
  struct request request = request_for_blocks(stream_block, TILE_BLOCKS);
  stream_block += TILE_BLOCKS;
  virtual_sleep(random_below(world.hdd.latency));
  check_change(client->buffer, &request, CHANGE_WRITE);
}

static void serve_client(void *argument) {
  struct client *client = argument;
  while (stream_block < stream_end && !world.power_is_off)
    continue_stream(client);
  while (client->requests-- && !world.power_is_off)
    act(client);
}

void clients_begin_life(void) {
  is_configuring = is_draining = false;
  last_block = world.windows[0].first;
  note_mode(world.options.mode);
  virtual_limit(clock_now() + PATIENCE);
}

void run_clients(uint32_t count, uint32_t requests_each) {
  struct thread *threads[MOST_CLIENTS];
  stream_block = stream_end = 0;
  if (count > 2 && open_layout()->chunk_bytes >= TILE_BYTES && world.options.sequential &&
      !world.plan.brief && one_in(3)) {
    stream_block = TILE_BLOCKS * (uint32_t)random_below(16);
    stream_end = stream_block + TILE_BLOCKS * (4 + (uint32_t)random_below(18));
    if (world.fault_one_in && one_in(2))
      mishap_after(1 + random_below(40));
  }
  for (uint32_t i = 0; i < count; i++) {
    char name[] = {'c', 'l', 'i', 'e', 'n', 't', (char)('0' + i), '\0'};
    clients[i].requests = requests_each;
    clients[i].next_block = 0;
    threads[i] = thread_start(name, serve_client, &clients[i]);
  }
  for (uint32_t i = 0; i < count; i++)
    thread_join(threads[i]);
}

void read_blocks(uint32_t first, uint32_t count) {
  for (uint32_t end = first + count, size; first < end; first += size) {
    size = (uint32_t)min_u64(end - first, LONGEST_REQUEST / BLOCK);
    struct request request = request_for_blocks(first, size);
    check_read(clients[0].buffer, &request);
  }
}

void write_and_flush(void) {
  struct request request = request_for_blocks(last_block, 1);
  check_change(clients[0].buffer, &request, CHANGE_WRITE);
  flush();
}

static void fail_a_change(const struct request *request) {
  fail_next_hdd_write();
  check_change(NULL, request, CHANGE_ZERO);
}

void trim_a_failed_change(void) {
  struct request request = request_for_blocks(last_block, 1 + (uint32_t)random_below(4));
  fail_a_change(&request);
  check_change(NULL, &request, CHANGE_TRIM);
  flush();
  check_read(clients[0].buffer, &request);
}

void fail_a_change_in_a_new_partition(void) {
  struct request request = request_for_blocks(0, 1);
  check_change(clients[0].buffer, &request, CHANGE_WRITE);
  drain();
  request = request_for_blocks((uint32_t)(partition_offset() / BLOCK), 2);
  fail_a_change(&request);
  /* The HDD is seen to work again, at a place that is not sampled. */
  request = request_for_blocks(18, 1);
  check_change(NULL, &request, CHANGE_ZERO);
}

void scatter_tiles_and_read_them(void) {
  enum { TILES = 38 };
  for (uint32_t block = TILE_BLOCKS; block--;)
    for (uint32_t tile = TILES; tile--;) {
      struct request request = request_for_blocks(tile * TILE_BLOCKS + block, 1);
      if (one_in(4))
        check_change(clients[0].buffer, &request, CHANGE_WRITE);
      check_warm(&request);
    }
  for (uint32_t tile = TILES; tile--;)
    read_blocks(tile * TILE_BLOCKS, TILE_BLOCKS);
  last_block = (TILES - 1) * TILE_BLOCKS;
}

/* The engine seals twice a second, and each seal of a change takes a page. */
void advance_journal(uint32_t pages) {
  while (pages-- && !faults_struck()) {
    const struct window *window = &world.windows[random_below(WINDOWS)];
    struct request request =
        request_for_blocks(window->first + (uint32_t)random_below(window->count), 1);
    check_change(clients[0].buffer, &request, CHANGE_WRITE);
    if (one_in(8))
      flush();
    virtual_sleep(500 * MILLISECOND);
  }
}

void overwrite_damaged_blocks(void) {
  if (!any_block_at_all(world.damaged))
    return;
  int failure = 0;
  for (uint32_t block = 0; block < world.block_count; block++) {
    if (!world.damaged[block])
      continue;
    struct request request = request_for_blocks(block, 1);
    int result = one_in(4) ? check_change(NULL, &request, CHANGE_ZERO) : -ENOTSUP;
    if (result == -ENOTSUP)
      result = check_change(clients[0].buffer, &request, CHANGE_WRITE);
    failure |= result;
  }
  REQUIRE(!failure || faults_struck(), "a damaged block cannot be overwritten");
  if (!failure && !flush())
    memset(world.damaged, false, sizeof world.damaged);
}
