"""Checks that includes point only down, enter a room only by its doors, and form no circle.

Run it from the root of the tree. It reads every C file in the folders that ROOMS names.
"""
import graphlib
import os
import re
import sys
from fnmatch import fnmatch
from pathlib import Path
from typing import Iterator

# A room is a folder. A file may include headers of its own room, and the doors of the rooms that
# are listed below its own. Doors are patterns of paths inside the room; a private.h is never one.
ROOMS: dict[str, list[str]] = {
    "tests": [],  # may include anything
    "examples": [],
    "plugin": [],
    "systemd": [],
    "tools/hybridctl": [],
    "tools/replay": ["*.h"],
    "tools/sim": ["*.h"],
    "tools/trace": ["*.h"],
    "core/library": [],
    "include": ["hybrid.h"],
    "core/server": ["*.h"],
    "core/engine": ["cache.h"],
    "core/engine/request": ["request.h"],
    "core/engine/cleaner": ["cleaner.h"],
    "core/engine/residency": ["residency.h"],
    "core/engine/volume": ["volume.h"],
    "core/engine/store": ["store.h"],
    "core/engine/map": ["map.h"],
    "core/engine/common": ["*.h"],
    "core/ondisk": ["*.h"],
    "core/devices": ["device.h", "open.h", "contents.h", "topology.h", "uri.h"],
    "core/base": ["*.h"],
    "policies": ["policy.h", "tunables.h", "parts/large_array.h"],
}
ORDER = list(ROOMS)
INCLUDE = re.compile(r'\s*#\s*include\s*(["<])(.+?)[">]')


def rooms_around(file: str) -> list[str]:
    """The rooms that hold the file, from the outermost in."""
    return sorted((room for room in ROOMS if file.startswith(room + "/")), key=len)


def includes_of(file: str) -> Iterator[tuple[int, str]]:
    """Yields each line that includes a file of the project, and that file's path from the root."""
    for number, line in enumerate(Path(file).read_text().splitlines(), 1):
        if match := INCLUDE.match(line):
            beside = [os.path.join(os.path.dirname(file), match[2])] if match[1] == '"' else []
            found = [path for path in [*beside, match[2]] if os.path.isfile(path)]
            if found:
                yield number, os.path.relpath(found[0])


def is_door(room: str, header: str) -> bool:
    return os.path.basename(header) != "private.h" and any(
        fnmatch(header, f"{room}/{door}") for door in ROOMS[room])


def objection(file: str, header: str) -> str | None:
    """Why the file may not include the header, if it may not."""
    own, theirs = rooms_around(file), rooms_around(header)
    if not own or not theirs or own == ["tests"]:
        return None
    if ORDER.index(theirs[-1]) < ORDER.index(own[-1]):
        return f"points up: {theirs[-1]}/ is above {own[-1]}/"
    for room in theirs:
        if room not in own and not is_door(room, header):
            return f"is private to {room}/, whose doors are: {', '.join(ROOMS[room]) or 'none'}"
    return None


def faults() -> Iterator[str]:
    folders = {room.split("/")[0] for room in ROOMS}
    files = sorted(str(file) for folder in folders for file in Path(folder).rglob("*.[ch]"))
    graph: dict[str, list[str]] = {file: [] for file in files}
    for file in files:
        if not rooms_around(file):
            yield f"{file}: is in no room: add its folder to ROOMS in mk/check_includes.py"
        for number, header in includes_of(file):
            graph[file].append(header)
            if reason := objection(file, header):
                yield f"{file}:{number}: {header} {reason}"
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as circle:
        yield "these headers include each other in a circle: " + " -> ".join(circle.args[1][::-1])


if __name__ == "__main__":
    sys.exit("\n".join(faults()) or None)
