/* Takes the dirty tiles in ascending order, lap after lap, like an elevator. */
#include "core/engine/cleaner/private.h"

#define SHORT_HOP MIB        /* the head passes over this in less time than a seek takes */
#define SEEKS_IN_A_BATCH 128 /* about a second, which a writer may have to wait for a place */

size_t cleaner_memory(uint32_t slots) {
  return sizeof(struct cleaner) + shortlist_memory(slots);
}

struct cleaner *cleaner_create(struct common *common, struct map *map, struct store *store,
                               struct volume *volume, struct residency *residency) {
  struct cleaner *cleaner = malloc(sizeof *cleaner);
  if (cleaner)
    *cleaner = (struct cleaner){
        .common = common, .map = map, .store = store, .volume = volume, .residency = residency};
  if (cleaner && shortlist_init(&cleaner->queue, common->layout.slots))
    return cleaner;
  free(cleaner);
  return NULL;
}

void cleaner_free(struct cleaner *cleaner) {
  free(cleaner->queue.keys);
  free(cleaner);
}

static void refill(struct cleaner *cleaner) {
  cleaner_begin_selecting(cleaner);
  uint32_t count = cleaner_select(cleaner, cleaner->cursor, SELECT_INTACT);
  if (!count && cleaner->cursor) {
    cleaner->cursor = 0;
    count = cleaner_select(cleaner, 0, SELECT_INTACT);
  }
  cleaner->queue.count = count;
  cleaner_end_selecting(cleaner);
}

struct survey_of_tile {
  sector_mask dirty, usable; /* the second has clean sectors too */
  bool has_doomed, has_settled;
};

/* Data that was rewritten is passed over once, since it will probably be written again. */
static struct survey_of_tile survey_tile(struct cleaner *cleaner, tile_no tile) {
  struct survey_of_tile survey = {0};
  struct overlaps found;
  map_find(cleaner->map, tile, clean_has_claimed(cleaner, tile) ? 0 : ALL_SECTORS, &found);
  for (const slot_no *slot = found.slots; slot < found.slots + found.count; slot++) {
    unsigned marks = map_marks(cleaner->map, *slot);
    if (marks & (MARK_DAMAGED | MARK_WITHDRAWN))
      continue;
    struct span span = span_of_sectors(tile, map_sectors(cleaner->map, *slot));
    if (ranges_write_hdd(&cleaner->common->ranges, span)) /* Rule 10 */
      continue;
    survey.usable |= map_sectors(cleaner->map, *slot);
    if (map_state(cleaner->map, *slot) != STATE_DIRTY)
      continue;
    survey.dirty |= map_sectors(cleaner->map, *slot);
    survey.has_doomed |= residency_is_doomed(cleaner->residency, *slot);
    survey.has_settled |= !(marks & MARK_REWRITTEN);
    map_mark(cleaner->map, *slot, MARK_REWRITTEN, false);
  }
  return survey;
}

struct batch {
  struct workspace *workspace;
  uint32_t count, blocks, seeks;
  sector_mask last_usable;
};

/* While writers are short of places, only a doomed entry is worth a seek, since cleaning any other
 * frees no place. */
static bool is_due(const struct cleaner *cleaner, const struct batch *batch, tile_no tile,
                   struct survey_of_tile survey) {
  bool is_near = batch->count &&
                 (tile - batch->workspace->parts[batch->count - 1].tile) * TILE_BYTES <= SHORT_HOP;
  return survey.has_doomed || (survey.has_settled && (is_near || !is_short_of_places(cleaner)));
}

/* A bridge joins two runs into one write, by rewriting the clean sectors between them. After a
 * failure none is built, because a bad sector under it could fail the dirty data again. A stopped
 * cache builds none either: its HDD may have been written without it, and the clean sectors would
 * overwrite that newer data. */
static bool may_bridge(const struct cleaner *cleaner) {
  return !cleaner->retry_delay && cleaner->common->running && !cleaner->common->ssd_failed;
}

static void add_tile(const struct cleaner *cleaner, struct batch *batch, tile_no tile,
                     struct survey_of_tile survey) {
  struct part *part = &batch->workspace->parts[batch->count++];
  *part = (struct part){.tile = tile, .wanted = survey.dirty};
  sector_mask usable = may_bridge(cleaner) ? survey.usable : 0;
  FOR_EACH_RUN (gap, sectors_between(sectors_first(survey.dirty), sectors_end(survey.dirty)) &
                         ~survey.dirty)
    part->wanted |= gap & ~usable ? 0 : gap;

  bool joins = batch->count > 1 && part[-1].tile + 1 == tile;
  if (joins) {
    sector_mask tail = sectors_between(sectors_end(part[-1].wanted), TILE_SECTORS);
    sector_mask head = sectors_between(0, sectors_first(part->wanted));
    joins = !(tail & ~batch->last_usable) && !(head & ~usable) &&
            sectors_count(tail) + sectors_count(head) <= TILE_SECTORS;
    batch->blocks -= sectors_span_blocks(part[-1].wanted);
    part[-1].wanted |= joins ? tail : 0;
    part->wanted |= joins ? head : 0;
    batch->blocks += sectors_span_blocks(part[-1].wanted);
  }
  batch->blocks = workspace_seat(batch->workspace, part, batch->blocks);
  batch->seeks += !joins;
  batch->last_usable = usable;
}

static uint32_t gather(struct cleaner *cleaner, struct workspace *workspace, bool thorough) {
  struct shortlist *queue = &cleaner->queue;
  struct batch batch = {.workspace = workspace};
  uint64_t last = min_u64(queue->count, queue->next + (uint64_t)workspace->blocks / 2);
  while (queue->next < last && batch.blocks + 2 * TILE_BLOCKS <= workspace->blocks &&
         batch.seeks < SEEKS_IN_A_BATCH) {
    tile_no tile = queue->keys[queue->next++];
    cleaner->cursor = tile + 1;
    struct survey_of_tile survey = survey_tile(cleaner, tile);
    if (survey.dirty && (thorough || is_due(cleaner, &batch, tile, survey)))
      add_tile(cleaner, &batch, tile, survey);
  }
  return batch.count;
}

int sweep_step(struct cleaner *cleaner, bool thorough, uint32_t *cleaned) {
  struct common *common = cleaner->common;
  struct workspace *workspace = workspace_take(&common->batch_pool, &common->mutex);
  while (cleaner->selecting)
    await_progress(common);
  if (sweep_queue_has_ended(cleaner))
    refill(cleaner);
  uint32_t count = gather(cleaner, workspace, thorough);
  *cleaned = 0;
  int result = count ? clean_parts(cleaner, workspace, count, cleaned) : 0;
  workspace_give(&common->batch_pool, workspace);
  /* The caller may come straight back, and would then keep the mutex from everyone else. */
  if (!count) {
    unlock(common);
    lock(common);
  }
  return result;
}
