#include "tools/trace/input.h"

#include <archive.h>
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
  struct archive *archive;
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
  uint64_t line_number;
};

static int fail_to_unpack(const struct input *input, struct error *error) {
  const char *reason = archive_error_string(input->archive);
  int code = archive_errno(input->archive);
  if (code == EISDIR || code == EIO || code == EBADF)
    return fail(error, code, "cannot read it: %s", strerror(code));
  return fail(error, EINVAL, "the compressed data is damaged or cut short (%s); fetch it again",
              reason ? reason : "it ends early");
}

/* Fills `raw` as far as the data goes. */
static int read_raw(struct input *input, struct error *error) {
  while (!input->is_drained && input->raw_size < CHUNK) {
    la_ssize_t size =
        archive_read_data(input->archive, input->raw + input->raw_size, CHUNK - input->raw_size);
    if (size < 0)
      return fail_to_unpack(input, error);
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

/* What to do about a file that people mistake for a text trace. */
static const char *binary_remedy(const struct input *input) {
  if (has_bytes(input, 1, "\x74\x61\x65", 3))
    return "this is blktrace's binary output; pipe `blkparse -i FILE` in instead";
  if (has_bytes(input, 0, "PK\3\4", 4))
    return "this is a zip archive or a workbook; unpack it, or save it as CSV";
  if (has_bytes(input, 257, "ustar\0", 6) || has_bytes(input, 257, "ustar  \0", 8))
    return "this is a tar archive; pipe `tar -xOf FILE MEMBER` in instead";
  return NULL;
}

static int begin(struct input *input, struct error *error) {
  struct archive_entry *entry;
  int status = archive_read_next_header(input->archive, &entry);
  if (status != ARCHIVE_OK && status != ARCHIVE_EOF)
    return fail_to_unpack(input, error);
  input->is_drained = status == ARCHIVE_EOF;
  int result = read_raw(input, error);
  if (result < 0)
    return result;
  const char *remedy = binary_remedy(input);
  if (remedy)
    return fail(error, EINVAL, "%s", remedy);
  const char *encoding = wide_encoding(input);
  if (!encoding)
    return 0;
  input->decoder = iconv_open("UTF-8", encoding);
  if ((intptr_t)input->decoder == -1)
    return fail(error, EINVAL, "this system cannot read %s; save the trace as UTF-8", encoding);
  input->is_wide = true;
  return 0;
}

static struct input *create(struct error *error) {
  struct input *input = calloc(1, sizeof *input);
  if (input) {
    input->text = malloc(1);
    input->archive = archive_read_new();
  }
  if (!input || !input->text || !input->archive) {
    input_close(input);
    fail(error, ENOMEM, "out of memory");
    return NULL;
  }
  archive_read_support_filter_gzip(input->archive);
  archive_read_support_filter_bzip2(input->archive);
  archive_read_support_filter_xz(input->archive);
  archive_read_support_filter_zstd(input->archive);
  archive_read_support_format_raw(input->archive);
  archive_read_support_format_empty(input->archive);
  return input;
}

static struct input *finish_opening(struct input *input, int status, struct error *error) {
  if ((status == ARCHIVE_OK ? begin(input, error) : fail_to_unpack(input, error)) == 0)
    return input;
  input_close(input);
  return NULL;
}

struct input *input_open(int fd, struct error *error) {
  struct input *input = create(error);
  if (!input)
    return NULL;
  return finish_opening(input, archive_read_open_fd(input->archive, fd, CHUNK), error);
}

struct input *input_open_memory(const void *data, size_t size, struct error *error) {
  struct input *input = create(error);
  if (!input)
    return NULL;
  return finish_opening(input, archive_read_open_memory(input->archive, data, size), error);
}

/* Moves `raw` to the end of `text`, but for a character that the chunk cuts in two. */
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

/* Makes LF of each CR and CRLF from `from` on. */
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

/* UTF-8 can make a chunk half as long again. */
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

/* Undoes what a web page or a terminal adds to text. Returns the new length; spaces fill the rest.
 */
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

void input_close(struct input *input) {
  if (!input)
    return;
  if (input->is_wide)
    iconv_close(input->decoder);
  archive_read_free(input->archive);
  free(input->text);
  free(input);
}
