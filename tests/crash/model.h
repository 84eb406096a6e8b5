/* What each piece of the device may hold, by the promises alone. It knows nothing of the engine.
 * The checks end the process with a violation. */
#pragma once

#include "tests/crash/pattern.h"

/* The stamp of what the HDD held at first. */
#define FIRST_STAMP 1

enum change_kind { CHANGE_WRITE, CHANGE_ZERO, CHANGE_TRIM };
enum outcome { DONE, FAILED, REFUSED_UNTOUCHED };

struct reading {
  stamp began;
  stamp durable; /* changes answered before this had been flushed when it began */
  struct reading *next;
};

void model_reset(const uint8_t *hdd_image, uint64_t sectors);
/* Advances the model's time, which orders the beginnings and ends of requests. */
stamp model_tick(void);

stamp model_begin_change(struct stretch span, enum change_kind change);
void model_end_change(struct stretch span, stamp began, enum outcome outcome);
/* A flush that began at `began` has succeeded. */
void model_flushed(stamp began);
/* Until the restart, reads may miss answered writes that no flush has covered. */
void model_allow_unflushed_loss(void);
/* After a cut or a kill: each piece comes back old or new, and the first read says which. */
void model_restart(void);

void model_begin_reading(struct reading *reading);
void model_check_read(const struct reading *reading, struct stretch span, const uint8_t *data);
void model_check_hole(const struct reading *reading, struct stretch span);
void model_end_reading(const struct reading *reading);

/* Checks that the HDD alone, whatever a power cut does to it, has every change answered before
 * `reading` began. */
void model_check_hdd(const struct reading *reading, const struct disk *hdd);
/* Checks that a sector on its way to the HDD is neither damaged nor misplaced. */
void model_hdd_changed(const struct disk *hdd, uint64_t sector);
