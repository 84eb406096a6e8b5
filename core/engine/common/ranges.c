#include "core/engine/common/ranges.h"

#include <assert.h>

void ranges_init(struct ranges *ranges) {
  *ranges = (struct ranges){0};
  condition_init(&ranges->released);
}

static bool must_wait(const struct range *range) {
  for (const struct range *earlier = range->previous; earlier; earlier = earlier->previous)
    if ((earlier->exclusive || range->exclusive) && spans_overlap(earlier->span, range->span))
      return true;
  return false;
}

void ranges_await_release(struct ranges *ranges, struct mutex *mutex) {
  ranges->waiting++;
  condition_wait(&ranges->released, mutex, NEVER);
  ranges->waiting--;
}

void range_lock(struct ranges *ranges, struct range *range, struct mutex *mutex) {
  assert(mutex_is_held(mutex));
  range->previous = ranges->newest;
  range->next = NULL;
  *(ranges->newest ? &ranges->newest->next : &ranges->oldest) = range;
  ranges->newest = range;
  while (must_wait(range))
    ranges_await_release(ranges, mutex);
  range->granted = true;
  if (range->exclusive)
    for (struct range *other = ranges->oldest; other; other = other->next)
      if (spans_overlap(other->watched, range->span))
        other->spoiled = true;
}

void range_unlock(struct ranges *ranges, struct range *range) {
  *(range->previous ? &range->previous->next : &ranges->oldest) = range->next;
  *(range->next ? &range->next->previous : &ranges->newest) = range->previous;
  ranges->watching -= length_of(range->watched) != 0;
  if (ranges->waiting)
    condition_broadcast(&ranges->released);
}

void range_watch(struct ranges *ranges, struct range *range, struct span span) {
  range->watched = span;
  ranges->watching++;
  for (const struct range *other = ranges->oldest; other; other = other->next)
    if (other->exclusive && spans_overlap(other->span, span))
      range->spoiled = true;
}

bool ranges_have_locked(const struct ranges *ranges, struct span span) {
  for (const struct range *range = ranges->oldest; range; range = range->next)
    if (range->granted && spans_overlap(range->span, span))
      return true;
  return false;
}

bool ranges_watch(const struct ranges *ranges, block_no block) {
  for (const struct range *range = ranges->oldest; range; range = range->next)
    if (span_has(range->watched, block))
      return true;
  return false;
}

bool ranges_write_hdd(const struct ranges *ranges, struct span span) {
  for (const struct range *range = ranges->oldest; range; range = range->next)
    if (range->writes_hdd && spans_overlap(range->span, span))
      return true;
  return false;
}

bool ranges_may_dirty(const struct ranges *ranges) {
  for (const struct range *range = ranges->oldest; range; range = range->next)
    if (range->may_dirty)
      return true;
  return false;
}
