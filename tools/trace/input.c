#include "tools/trace/input.h"

#include <errno.h>
#include <iconv.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "tools/trace/trace.h"

#define CHUNK ((size_t)32 * 1024)

#define ESCAPE '\033'
#define NO_BREAK_SPACE "\xc2\xa0"

struct input {
  struct unpacker *unpacker;
  bool is_drained;

  bool is_wide; /* UTF-16 or UTF-32, which `decoder` turns into UTF-8 */
  iconv_t decoder;
  char raw[CHUNK];
  size_t raw_size;

  char *text;
  size_t text_size;
  size_t start, end;  /* the part not yet returned */
  bool follows_cr;    /* the last byte taken in was a CR, so an LF next belongs to it */
  size_t line_start;  /* of the line last returned */
  bool may_be_pasted; /* the text has had no-break spaces or colour codes */
  bool ends_abruptly;
  uint64_t line_number;
};

/* Fills `raw` as far as the data goes. */
static int read_raw(struct input *input, struct error *error) {
  while (!input->is_drained && input->raw_size < CHUNK) {
    ssize_t size =
        unpack_read(input->unpacker, input->raw + input->raw_size, CHUNK - input->raw_size, error);
    if (size < 0)
      return (int)size;
    input->raw_size += (size_t)size;
    input->is_drained = size == 0;
  }
  return 0;
}

static bool has_bytes(const struct input *input, size_t offset, const char *bytes, size_t size) {
  return input->raw_size >= offset + size && memcmp(input->raw + offset, bytes, size) == 0;
}

static const char *wide_encoding(const struct input *input) {
  const char *raw = input->raw;
  if (has_bytes(input, 0, "\xff\xfe\0\0", 4))
    return "UTF-32LE";
  if (has_bytes(input, 0, "\0\0\xfe\xff", 4))
    return "UTF-32BE";
  bool has_two_units = input->raw_size >= 4;
  if (has_bytes(input, 0, "\xff\xfe", 2) ||
      (has_two_units && raw[0] && !raw[1] && raw[2] && !raw[3]))
    return "UTF-16LE";
  if (has_bytes(input, 0, "\xfe\xff", 2) ||
      (has_two_units && !raw[0] && raw[1] && !raw[2] && raw[3]))
    return "UTF-16BE";
  return NULL;
}

/* Files that people mistake for a text trace, by the bytes that mark them. */
static const struct {
  size_t offset, size;
  const char *magic, *remedy;
} binaries[] = {
    {1, 3, "\x74\x61\x65", "blktrace's binary output; pipe `blkparse -i FILE` in instead"},
    {0, 8, "PERFILE2", "perf's binary output; pipe `perf script -i FILE` in instead"},
    {0, 10, "\027\010Dtracing",
     "trace-cmd's binary output; pipe `trace-cmd report FILE` in instead"},
    {0, 4, "PK\3\4",
     "a zip archive or a workbook; pipe `unzip -p FILE MEMBER` in instead, or save it as CSV"},
    {0, 4, "7z\xbc\xaf", "a 7z archive; pipe `7z x -so FILE MEMBER` in instead"},
    {0, 4, "\x04\x22\x4d\x18", "packed with lz4; pipe `lz4cat FILE` in instead"},
    {257, 6, "ustar", "a tar archive; pipe `tar -xOf FILE MEMBER` in instead"},
    {257, 8, "ustar  ", "a tar archive; pipe `tar -xOf FILE MEMBER` in instead"},
};

static int begin(struct input *input, struct error *error) {
  int result = read_raw(input, error);
  if (result < 0)
    return result;
  for (size_t i = 0; i < COUNT_OF(binaries); i++)
    if (has_bytes(input, binaries[i].offset, binaries[i].magic, binaries[i].size))
      return fail(error, EINVAL, "this is %s", binaries[i].remedy);
  const char *encoding = wide_encoding(input);
  if (!encoding)
    return 0;
  input->decoder = iconv_open("UTF-8", encoding);
  if ((intptr_t)input->decoder == -1)
    return fail(error, EINVAL, "this system cannot read %s; save the trace as UTF-8", encoding);
  input->is_wide = true;
  return 0;
}

struct input *input_open(struct unpacker *unpacker, struct error *error) {
  struct input *input = calloc(1, sizeof *input);
  if (input) {
    input->text = malloc(1);
    input->unpacker = unpacker;
  }
  if (!input || !input->text)
    fail(error, ENOMEM, "out of memory");
  else if (begin(input, error) == 0)
    return input;
  input_close(input);
  return NULL;
}

/* Moves `raw` to the end of `text`. A character that the chunk cuts in two waits in `raw`. */
static int decode(struct input *input, struct error *error) {
  char *from = input->raw, *to = input->text + input->end;
  size_t room = input->text_size - input->end;
  if (!input->is_wide) {
    memcpy(to, from, input->raw_size);
    input->end += input->raw_size;
    input->raw_size = 0;
    return 0;
  }
  if (iconv(input->decoder, &from, &input->raw_size, &to, &room) == (size_t)-1 &&
      (errno != EINVAL || input->is_drained))
    return fail(error, EILSEQ, "its UTF-16 or UTF-32 is damaged or cut short; save it again");
  memmove(input->raw, from, input->raw_size);
  input->end = input->text_size - room;
  return 0;
}

/* Replaces each CR and CRLF with LF, starting at the index `from`. */
static void unify_line_ends(struct input *input, size_t from) {
  if (!input->follows_cr && !memchr(input->text + from, '\r', input->end - from))
    return;
  size_t to = from;
  for (; from < input->end; from++) {
    char c = input->text[from];
    if (c != '\n' || !input->follows_cr)
      input->text[to++] = (char)(c == '\r' ? '\n' : c);
    input->follows_cr = c == '\r';
  }
  input->end = to;
}

static int refuse_binary(const struct input *input, size_t from, struct error *error) {
  const char *nul = memchr(input->text + from, '\0', input->end - from);
  if (!nul)
    return 0;
  uint64_t line = input->line_number + 1;
  for (const char *at = input->text; at < nul; at++)
    line += *at == '\n';
  return fail(error, EINVAL,
              "line %" PRIu64 " holds binary data; a trace is text, plain or in gz, bz2, xz or zst",
              line);
}

/* A chunk of UTF-16 can grow by half when it becomes UTF-8, so twice its size is enough. */
static int make_room(struct input *input, struct error *error) {
  size_t needed = input->end + 2 * input->raw_size;
  if (needed <= input->text_size)
    return 0;
  char *text = realloc(input->text, needed);
  if (!text)
    return fail(error, ENOMEM, "out of memory");
  input->text = text;
  input->text_size = needed;
  return 0;
}

static int refill(struct input *input, struct error *error) {
  size_t kept = input->end - input->start;
  memmove(input->text, input->text + input->start, kept);
  input->start = 0;
  input->end = kept;
  int result = read_raw(input, error);
  if (result == 0)
    result = make_room(input, error);
  if (result == 0)
    result = decode(input, error);
  if (result < 0)
    return result;
  unify_line_ends(input, kept);
  input->may_be_pasted |= memchr(input->text + kept, ESCAPE, input->end - kept) ||
                          memchr(input->text + kept, NO_BREAK_SPACE[0], input->end - kept);
  return refuse_binary(input, kept, error);
}

/* The length of the colour code that the text starts with, or 0. */
static size_t colour_code_length(const char *text, size_t length) {
  if (length < 3 || text[0] != ESCAPE || text[1] != '[')
    return 0;
  size_t end = 2;
  while (end < length && (is_digit(text[end]) || text[end] == ';'))
    end++;
  return end < length && (text[end] == 'm' || text[end] == 'K') ? end + 1 : 0;
}

/* Removes the colour codes and no-break spaces that a terminal or a web page adds. Returns the new
 * length, and pads the line with spaces in case input_extend_line returns it again. */
static size_t clean_pasted(char *line, size_t length) {
  size_t to = 0;
  for (size_t from = 0; from < length;) {
    size_t code = colour_code_length(line + from, length - from);
    if (code) {
      from += code;
    } else if (length - from >= 2 && memcmp(line + from, NO_BREAK_SPACE, 2) == 0) {
      line[to++] = ' ';
      from += 2;
    } else {
      line[to++] = line[from++];
    }
  }
  memset(line + to, ' ', length - to);
  return to;
}

int input_line(struct input *input, struct text *line, struct error *error) {
  for (;;) {
    char *start = input->text + input->start;
    size_t waiting = input->end - input->start;
    const char *newline = memchr(start, '\n', waiting);
    size_t length = newline ? (size_t)(newline - start) : waiting;
    if (length > TRACE_MAX_LINE)
      return fail(error, E2BIG, "line %" PRIu64 " is longer than the limit of %s; is this a trace?",
                  input->line_number + 1, size_text(TRACE_MAX_LINE).text);
    if (newline || (input->is_drained && input->raw_size == 0)) {
      if (waiting == 0)
        return 0;
      *line = (struct text){start, input->may_be_pasted ? clean_pasted(start, length) : length};
      input->line_start = input->start;
      input->start += length + (newline != NULL);
      input->ends_abruptly = !newline;
      input->line_number++;
      return 1;
    }
    int result = refill(input, error);
    if (result < 0)
      return result;
  }
}

int input_extend_line(struct input *input, struct text *line, struct error *error) {
  if (input->text[input->start - 1] != '\n')
    return 0;
  input->text[input->start - 1] = ' ';
  input->start = input->line_start;
  return input_line(input, line, error);
}

uint64_t input_line_number(const struct input *input) {
  return input->line_number;
}

bool input_ends_abruptly(const struct input *input) {
  return input->ends_abruptly;
}

void input_close(struct input *input) {
  if (!input)
    return;
  if (input->is_wide)
    iconv_close(input->decoder);
  free(input->text);
  free(input);
}
