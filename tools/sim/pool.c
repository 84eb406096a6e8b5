#include "tools/sim/pool.h"

#include <errno.h>
#include <inttypes.h>
#include <sched.h>

#include "core/base/platform.h"
#include "tools/sim/progress.h"

struct pool {
  struct run *runs;
  const struct scene *scene;
  atomic_uint_fast64_t accesses_done;

  struct mutex lock; /* guards the rest */
  struct condition has_stopped;
  size_t count, started, stopped_workers;
  int result;
  struct error *error;
};

static void work(void *argument) {
  struct pool *pool = argument;
  mutex_lock(&pool->lock);
  while (pool->started < pool->count && pool->result == 0) {
    struct run *run = &pool->runs[pool->started++];
    struct error error;
    mutex_unlock(&pool->lock);
    int result = run_simulate(run, pool->scene, &pool->accesses_done, &error);
    mutex_lock(&pool->lock);
    if (result < 0) {
      pool->result = result;
      *pool->error = error;
    }
  }
  pool->stopped_workers++;
  condition_broadcast(&pool->has_stopped);
  mutex_unlock(&pool->lock);
}

static void watch(struct pool *pool, size_t workers) {
  struct progress progress = progress_start();
  double total = (double)pool->count * (double)pool->scene->load->accesses;
  mutex_lock(&pool->lock);
  while (pool->stopped_workers < workers) {
    progress_show(&progress, "Simulating: %.0f%% (run %zu of %zu)",
                  100 * (double)atomic_load(&pool->accesses_done) / total, pool->started,
                  pool->count);
    condition_wait(&pool->has_stopped, &pool->lock, progress.due);
  }
  mutex_unlock(&pool->lock);
  progress_erase(&progress);
}

static void warn_if_long(const struct pool *pool, uint64_t workers) {
  size_t real_runs = 0; /* A run in passthrough takes no time. */
  for (size_t i = 0; i < pool->count; i++)
    real_runs += pool->runs[i].mode != MODE_PASSTHROUGH;
  uint64_t rounds = divide_up(real_runs, workers);
  progress_warn(&(struct progress){0}, (double)rounds * (double)pool->scene->load->accesses,
                "simulating will take",
                "fewer policies or sizes, or a larger --block-size, make it quicker");
}

static uint64_t core_count(void) {
  cpu_set_t cores;
  return sched_getaffinity(0, sizeof cores, &cores) == 0 ? (uint64_t)CPU_COUNT(&cores) : 1;
}

int pool_simulate(struct run *runs, size_t count, const struct scene *scene, struct error *error) {
  uint64_t available = memory_available(), wanted = min_u64(core_count(), count);
  for (size_t i = 0; i < count; i++) {
    uint64_t needed = run_memory(&runs[i], scene);
    if (needed > available)
      return fail(error, ENOMEM,
                  "%s with %" PRIu32 " blocks needs %s of memory, and %s is free: try a smaller "
                  "--size or a larger --block-size",
                  runs[i].policy->name, runs[i].blocks, size_text(needed).text,
                  size_text(available).text);
    wanted = min_u64(wanted, available / needed);
  }
  struct pool pool = {.runs = runs, .scene = scene, .count = count, .error = error};
  warn_if_long(&pool, max_u64(wanted, 1));
  mutex_init(&pool.lock);
  condition_init(&pool.has_stopped);
  struct thread *threads[CPU_SETSIZE];
  size_t workers = 0;
  for (; workers < wanted; workers++) {
    threads[workers] = thread_start("sim", work, &pool);
    if (!threads[workers])
      break;
  }
  if (workers == 0)
    work(&pool);
  watch(&pool, workers);
  for (size_t i = 0; i < workers; i++)
    thread_join(threads[i]);
  return pool.result;
}
