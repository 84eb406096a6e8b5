/* nbdkit's threads, which decide how much RAM it adds to the cache's. */
#pragma once

unsigned threads_of_a_connection(void);
/* Holds each thread to the RAM that the start states for it. Call before any thread starts. */
void keep_threads_small(void);
