/* When a connection breaks, nbdkit 1.32.5 shuts its socket down and forgets the descriptor. Other
 * threads of that connection may already be waiting for its write lock, to send their replies. The
 * next one fails an assertion in raw_send_socket, which ends the server under all other clients.
 *
 * Those threads have left the plugin by then, so no callback can hold them back. Instead, the
 * failed assertion is made to end only its own thread. That thread had nothing left to do: its
 * request is finished, its client is gone, and nbdkit joins it like any other. It must only give
 * up the write lock, which is the last lock that it took. The few bytes of its name are leaked. */
#include "plugin/hangup.h"

#undef NDEBUG /* or assert.h would not declare __assert_fail */
#include <assert.h>
#include <dlfcn.h>
#include <pthread.h>
#include <string.h>

#include "plugin/imports.h"

/* The lock that nbdkit took last on this thread, until it releases any. */
static _Thread_local pthread_mutex_t *last_lock;
static pthread_key_t ending_early;

static int lock_and_note(pthread_mutex_t *lock) {
  last_lock = lock;
  return pthread_mutex_lock(lock);
}

static int unlock_and_forget(pthread_mutex_t *lock) {
  last_lock = NULL;
  return pthread_mutex_unlock(lock);
}

/* Runs after the thread's stack is unwound, because an nbdkit that was built with -fexceptions
 * releases the lock by itself on the way. */
static void release_last_lock(void *unused) {
  (void)unused;
  if (last_lock)
    unlock_and_forget(last_lock);
}

static void end_thread_or_abort(const char *assertion, const char *file, unsigned line,
                                const char *function) {
  if (last_lock && !strcmp(function, "raw_send_socket") && !strcmp(assertion, "sock >= 0") &&
      !pthread_setspecific(ending_early, last_lock))
    pthread_exit(NULL);
  __assert_fail(assertion, file, line, function);
}

/* nbdkit tells no plugin its version. 1.34 mended the fault, and also added this function. */
static bool nbdkit_is_mended(void) {
  return dlsym(RTLD_DEFAULT, "nbdkit_disconnect") != NULL;
}

bool survive_hangups(void) {
  return nbdkit_is_mended() ||
         (!pthread_key_create(&ending_early, release_last_lock) &&
          redirect_import("pthread_mutex_unlock", (any_function *)unlock_and_forget) &&
          redirect_import("pthread_mutex_lock", (any_function *)lock_and_note) &&
          redirect_import("__assert_fail", (any_function *)end_thread_or_abort));
}
