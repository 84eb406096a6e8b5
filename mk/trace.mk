# The trace reader unpacks gzip with zlib, because libarchive does not verify gzip's checksum.

TOOL_LIBS += $(shell pkg-config --silence-errors --libs zlib)
