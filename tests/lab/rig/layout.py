"""Where the parts of a formatted SSD lie, worked out from docs/internals/format.md."""
import struct
from pathlib import Path

PAGE = 4096
TABLE_ENTRIES_PER_PAGE = 152
SPARE_COMMITS = 4


class Layout:
    """Each part is a range of byte offsets."""

    def __init__(self, ssd: Path) -> None:
        with open(ssd, "rb") as image:
            size, block_size, slots, _, commit_pages = struct.unpack_from("<QIIII", image.read(56),
                                                                          32)
        ring = (-(-slots // TABLE_ENTRIES_PER_PAGE) + SPARE_COMMITS * commit_pages) * PAGE
        first_slot = -(-(PAGE + ring) // block_size) * block_size
        end = size // PAGE * PAGE
        self.superblocks = range(0, PAGE), range(end - PAGE, end)
        self.slots = range(first_slot, first_slot + slots * block_size)
        self.journals = range(PAGE, PAGE + ring), range(self.slots.stop, self.slots.stop + ring)
