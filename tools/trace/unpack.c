/* libarchive unpacks bzip2, xz and zstd. It does not verify gzip's checksum, so zlib unpacks gzip
 * before libarchive sees the bytes. */
#include "tools/trace/unpack.h"

#include <archive.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>
#include <zlib.h>

#include "core/base/util.h"

#define CHUNK (32 * KIB)
#define GZIP_MAGIC "\x1f\x8b"
#define GZIP_ONLY (16 + MAX_WBITS)
#define SEARCH_FOR_DAMAGE (64 * MIB)

struct unpacker {
  struct source source;
  uint64_t size, position; /* of the source; the size is 0 if unknown */
  unsigned char packed[CHUNK];
  z_stream stream; /* `next_in` and `avail_in` are the unused part of `packed`, in any format */

  bool is_gzip, is_inside_member;
  unsigned char inflated[CHUNK];

  struct archive *archive;
  uint64_t supplied; /* bytes given to libarchive */
  bool is_drained;

  int result; /* The first failure is kept, since libarchive would reword it. */
  struct error error;
};

static int fail_as_damaged(struct unpacker *unpacker, const char *reason) {
  if (unpacker->result == 0)
    unpacker->result = fail(&unpacker->error, EINVAL,
                            "the compressed data is damaged or cut short (%s); fetch it again",
                            reason ? reason : "it ends early");
  return unpacker->result;
}

/* Adds to the unused bytes of `packed`. Returns how many, 0 at the end, or a negative errno. */
static ssize_t read_source(struct unpacker *unpacker) {
  const struct source *source = &unpacker->source;
  unsigned char *to = unpacker->packed + unpacker->stream.avail_in;
  size_t room = CHUNK - unpacker->stream.avail_in;
  ssize_t size = (ssize_t)min_u64(room, source->size - unpacker->position);
  if (source->fd >= 0)
    size = TEMP_FAILURE_RETRY(read(source->fd, to, room));
  else if (size > 0)
    memcpy(to, (const char *)source->data + unpacker->position, (size_t)size);
  if (size < 0)
    return unpacker->result = fail(&unpacker->error, errno, "cannot read it: %s", strerror(errno));
  unpacker->position += (uint64_t)size;
  unpacker->stream.next_in = unpacker->packed;
  unpacker->stream.avail_in += (unsigned)size;
  return size;
}

/* Returns how many unused bytes `packed` holds, 0 at the end, or a negative errno. */
static ssize_t fill_packed(struct unpacker *unpacker) {
  return unpacker->stream.avail_in ? (ssize_t)unpacker->stream.avail_in : read_source(unpacker);
}

/* A gzip file is a series of members, each with a checksum, and may be padded with zeros. */
static ssize_t inflate_chunk(struct unpacker *unpacker) {
  z_stream *stream = &unpacker->stream;
  stream->next_out = unpacker->inflated;
  stream->avail_out = CHUNK;
  while (stream->avail_out == CHUNK) {
    ssize_t waiting = fill_packed(unpacker);
    if (waiting < 0 || (waiting == 0 && !unpacker->is_inside_member))
      return waiting;
    if (!unpacker->is_inside_member && *stream->next_in == 0) {
      stream->next_in++;
      stream->avail_in--;
      continue;
    }
    int status = inflate(stream, Z_NO_FLUSH);
    if (status != Z_OK && status != Z_STREAM_END)
      return fail_as_damaged(unpacker, stream->msg);
    unpacker->is_inside_member = status == Z_OK;
    if (status == Z_STREAM_END)
      inflateReset(stream);
  }
  return (ssize_t)(CHUNK - stream->avail_out);
}

static la_ssize_t supply(struct archive *archive, void *context, const void **buffer) {
  (void)archive;
  struct unpacker *unpacker = context;
  if (unpacker->result < 0)
    return ARCHIVE_FATAL;
  ssize_t size = unpacker->is_gzip ? inflate_chunk(unpacker) : fill_packed(unpacker);
  if (size < 0)
    return ARCHIVE_FATAL;
  *buffer = unpacker->is_gzip ? unpacker->inflated : unpacker->packed;
  if (!unpacker->is_gzip)
    unpacker->stream.avail_in = 0;
  unpacker->supplied += (uint64_t)size;
  return size;
}

static void detect_gzip(struct unpacker *unpacker) {
  const size_t magic_size = strlen(GZIP_MAGIC);
  while (unpacker->stream.avail_in < magic_size)
    if (read_source(unpacker) <= 0)
      return;
  if (memcmp(unpacker->packed, GZIP_MAGIC, magic_size) != 0)
    return;
  unpacker->is_gzip = inflateInit2(&unpacker->stream, GZIP_ONLY) == Z_OK;
  if (!unpacker->is_gzip)
    unpacker->result = fail(&unpacker->error, ENOMEM, "out of memory");
}

static void open_archive(struct unpacker *unpacker) {
  struct archive *archive = unpacker->archive;
  archive_read_support_filter_gzip(archive); /* A download may have been packed a second time. */
  archive_read_support_filter_bzip2(archive);
  archive_read_support_filter_xz(archive);
  archive_read_support_filter_zstd(archive);
  archive_read_support_format_raw(archive);
  archive_read_support_format_empty(archive);
  struct archive_entry *entry;
  int status = archive_read_open(archive, unpacker, NULL, supply, NULL);
  if (status == ARCHIVE_OK)
    status = archive_read_next_header(archive, &entry);
  unpacker->is_drained = status == ARCHIVE_EOF;
  if (status != ARCHIVE_OK && status != ARCHIVE_EOF)
    fail_as_damaged(unpacker, archive_error_string(archive));
}

struct unpacker *unpack_open(struct source source, struct error *error) {
  struct unpacker *unpacker = calloc(1, sizeof *unpacker);
  if (unpacker)
    unpacker->archive = archive_read_new();
  if (!unpacker || !unpacker->archive) {
    free(unpacker);
    fail(error, ENOMEM, "out of memory");
    return NULL;
  }
  unpacker->source = source;
  struct stat status;
  if (source.fd >= 0 && fstat(source.fd, &status) == 0 && S_ISREG(status.st_mode))
    unpacker->size = (uint64_t)status.st_size;
  detect_gzip(unpacker);
  open_archive(unpacker);
  if (unpacker->result == 0)
    return unpacker;
  *error = unpacker->error;
  unpack_close(unpacker);
  return NULL;
}

static bool uses_libarchive_filter(const struct unpacker *unpacker) {
  return archive_filter_count(unpacker->archive) > 1;
}

/* libarchive takes a stream with a damaged start for the end of the file, which would drop the
 * rest of a file of several streams without a word. */
static bool has_bytes_left(struct unpacker *unpacker) {
  const void *buffer;
  return uses_libarchive_filter(unpacker) &&
         ((uint64_t)archive_filter_bytes(unpacker->archive, -1) < unpacker->supplied ||
          supply(unpacker->archive, unpacker, &buffer) != 0);
}

ssize_t unpack_read(struct unpacker *unpacker, void *buffer, size_t size, struct error *error) {
  ssize_t count = 0;
  if (unpacker->result == 0 && !unpacker->is_drained) {
    count = archive_read_data(unpacker->archive, buffer, size);
    unpacker->is_drained = count == 0;
    if (count < 0)
      fail_as_damaged(unpacker, archive_error_string(unpacker->archive));
    else if (count == 0 && has_bytes_left(unpacker))
      fail_as_damaged(unpacker, "other bytes follow its end");
  }
  if (unpacker->result == 0)
    return count;
  *error = unpacker->error;
  return unpacker->result;
}

bool unpack_finds_damage(struct unpacker *unpacker, struct error *error) {
  if (!unpacker->is_gzip && !uses_libarchive_filter(unpacker))
    return false;
  char skipped[CHUNK];
  ssize_t size = 1;
  for (uint64_t done = 0; size > 0 && done < SEARCH_FOR_DAMAGE; done += CHUNK)
    size = unpack_read(unpacker, skipped, sizeof skipped, error);
  return size < 0;
}

double unpack_share_read(const struct unpacker *unpacker) {
  return unpacker->position < unpacker->size ? (double)unpacker->position / (double)unpacker->size
                                             : 1;
}

void unpack_close(struct unpacker *unpacker) {
  if (!unpacker)
    return;
  archive_read_free(unpacker->archive);
  if (unpacker->is_gzip)
    inflateEnd(&unpacker->stream);
  free(unpacker);
}
