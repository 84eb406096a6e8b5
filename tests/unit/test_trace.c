/* The times and flushes that the trace reader's requests carry. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdio.h>
#include <string.h>

#include "tools/trace/trace.h"

#include <cmocka.h>

/* `expected` has a word for each request: F if it follows a flush, R or W, U for FUA, and its time
 * in microseconds. */
static void assert_requests(const char *text, const char *expected) {
  struct error error;
  struct trace *trace = trace_open_memory(text, strlen(text), NULL, &error);
  if (!trace)
    fail_msg("%s", error.text);
  char found[256] = "";
  struct io_request request;
  int result;
  while ((result = trace_next(trace, &request, &error)) > 0)
    snprintf(found + strlen(found), sizeof found - strlen(found), "%s%s%c%s%.15g",
             *found ? " " : "", request.follows_flush ? "F" : "", request.is_write ? 'W' : 'R',
             request.is_fua ? "U" : "", (double)request.time / 1000);
  trace_close(trace);
  if (result < 0)
    fail_msg("%s", error.text);
  assert_string_equal(found, expected);
}

static void each_format_has_its_unit_of_time(void **state) {
  (void)state;
  static const char *const traces[] = {
      "0,8,512,r,7.25\n0,8,512,r,8.75\n",
      "0;8;512;r;7,25\n0;8;512;r;8,75E+00\n",
      "128166386783630075,a,0,Read,0,512,1\n128166386798630075,a,0,Read,0,512,1\n",
      "1,R,0,512,1577808000000626\n1,R,0,512,1577808001500626\n",
      "0.25 0 8 8 1\n1500.25 0 8 8 1\n",
      "0\t1.0\t0.1\t0\tRead\t8\t8\n1\t2.5\t0.1\t0\tRead\t8\t8\n",
      "5 7 a 8 8 R 8 0 5f\n1500000005 7 a 8 8 R 8 0 5f\n",
      "fio version 3 iolog\n5 /a read 0 512\n1500005 /a read 0 512\n",
      "1.0 a 7 R 8,0 8 512 0.50\n2.5 a 7 R 8,0 8 512 0.50\n",
      "1.000000 a 7 sda R 8 512 0.50\n2.500000 a 7 sda R 8 512 0.50\n",
      "IO Type;Init Time (s);Size;Min Offset\nRead;999,5;512;0x0\nRead;1.001,0;512;0x0\n",
      "Time (\xc2\xb5s),op,lba,bytes\n5,R,8,512\n1500005,R,8,512\n",
      "timestamp_ms,op,lba,bytes\n5,R,8,512\n1505,R,8,512\n",
  };
  for (size_t i = 0; i < COUNT_OF(traces); i++)
    assert_requests(traces[i], "R0 R1500000");
  assert_requests("1538323200,8,8,0,1\n1538323202,8,8,1,1\n", "R0 W2000000");
}

static void a_time_without_a_known_unit_is_not_guessed(void **state) {
  (void)state;
  assert_requests("timestamps,op,lba,bytes\n5,R,8,512\n9,R,8,512\n", "R0 R0");
  assert_requests("938513000 4 8 8 1\n938828000 4 8 8 1\n", "R0 R0");
}

static void time_never_runs_backwards(void **state) {
  (void)state;
  assert_requests("0,8,512,r,5\n0,8,512,r,4\n0,8,512,r,7\n0,8,512,r,6\n",
                  "R0 R0 R2000000 R2000000");
}

static void a_flush_marks_the_next_request(void **state) {
  (void)state;
  assert_requests("8,0 0 1 0.000001 7 Q W 8 + 8 [a]\n8,0 0 2 0.000002 7 Q FWS [a]\n"
                  "8,0 0 3 0.000003 7 Q R 8 + 8 [a]\n8,0 0 4 0.000004 7 D FN [a]\n"
                  "8,0 0 5 0.000005 7 Q D 8 + 8 [a]\n8,0 0 6 0.000006 7 Q WS 8 + 8 [a]\n"
                  "8,0 0 7 0.000007 7 Q FWFS 8 + 8 [a]\n",
                  "W0 FR2 W5 FWU6");
  assert_requests("a-7 [0] 1.000001: block_bio_queue: 8,0 W 8 + 8 [a]\n"
                  "a-7 [0] 1.000002: block_bio_queue: 8,0 FWS 0 + 0 [a]\n"
                  "a-7 [0] 1.000003: block_bio_queue: 8,0 WFS 8 + 8 [a]\n",
                  "W0 FWU2");
  assert_requests("fio version 2 iolog\n/a write 0 512\n/a datasync 0 0\n/a write 0 512\n",
                  "W0 FW0");
  assert_requests("op,lba,bytes\n2a,8,512\n35,0,0\n28,8,512\n42,8,512\n28,8,512\n", "W0 FR0 R0");
}

static void the_log_of_nbdkit_runs_across_days(void **state) {
  (void)state;
  assert_requests("2023-12-31 23:59:59.999999 connection=1 Write offset=0x0 count=0x200 fua=1 ...\n"
                  "2024-01-01 00:00:00.000000 connection=1 Flush id=2 ...\n"
                  "2024-01-01 00:00:00.000001 connection=1 Write offset=0x0 count=0x200 fua=0 ...\n"
                  "2024-03-01 00:00:00.000001 connection=1 Read offset=0x0 count=0x200 ...\n",
                  "WU0 FW2 R5184000000002");
}

int main(void) {
  const struct CMUnitTest tests[] = {
      cmocka_unit_test(each_format_has_its_unit_of_time),
      cmocka_unit_test(a_time_without_a_known_unit_is_not_guessed),
      cmocka_unit_test(time_never_runs_backwards),
      cmocka_unit_test(a_flush_marks_the_next_request),
      cmocka_unit_test(the_log_of_nbdkit_runs_across_days),
  };
  return cmocka_run_group_tests(tests, NULL, NULL);
}
