"""The lint of includes, on small trees that break each of its rules once."""
import sys

import pytest

from tests.lab.rig.build import ROOT, run

pytestmark = pytest.mark.unsanitized


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text + "\n")


def faults(folder, files):
    write(folder, files)
    result = run(sys.executable, ROOT / "mk/check_includes.py", cwd=folder, check=False)
    assert result.returncode == bool(result.stderr)
    return result.stderr.splitlines()


def faults_of_including(folder, file, header):
    return faults(folder, {file: f'#include "{header}"', header: ""})


@pytest.mark.parametrize("file, header", [
    ("plugin/a.c", "core/engine/cache.h"),
    ("core/engine/a.c", "core/engine/map/map.h"),
    ("core/engine/store/a.c", "core/engine/store/private.h"),
    ("core/engine/map/a.c", "core/engine/common/any.h"),
    ("core/engine/store/a.c", "core/ondisk/v2/any.h"),
    ("tests/unit/a.c", "core/engine/store/private.h"),
])
def test_what_is_allowed(folder, file, header):
    assert faults_of_including(folder, file, header) == []


@pytest.mark.parametrize("file, header", [
    ("core/base/a.c", "core/server/any.h"),
    ("policies/a.c", "core/base/util.h"),
    ("core/engine/store/a.c", "core/engine/volume/volume.h"),
    ("core/engine/request/a.c", "core/engine/cache.h"),
    ("tools/replay/a.c", "tests/crash/disk.h"),
])
def test_an_include_that_points_up(folder, file, header):
    [fault] = faults_of_including(folder, file, header)
    assert fault.startswith(f"{file}:1: {header} points up")


@pytest.mark.parametrize("file, header, room", [
    ("core/engine/request/a.c", "core/engine/store/private.h", "core/engine/store"),
    ("core/engine/a.c", "core/engine/request/streams.h", "core/engine/request"),
    ("core/server/a.c", "core/engine/map/map.h", "core/engine"),
    ("core/engine/store/a.c", "core/ondisk/v1/private.h", "core/ondisk"),
])
def test_a_reach_into_a_private_header(folder, file, header, room):
    [fault] = faults_of_including(folder, file, header)
    assert fault.startswith(f"{file}:1: {header} is private to {room}/,")


@pytest.mark.parametrize("line", ['#include "../server/b.h"', "# include <core/server/b.h>"])
def test_another_spelling_hides_nothing(folder, line):
    [fault] = faults(folder, {"core/base/a.c": line, "core/server/b.h": ""})
    assert "core/server/b.h points up" in fault


def test_a_circle_inside_one_room(folder):
    [fault] = faults(folder, {f"core/base/{name}.h": f'#include "core/base/{following}.h"'
                              for name, following in ["ab", "bc", "ca"]})
    assert "circle" in fault and "core/base/a.h -> core/base/b.h" in fault


def test_a_folder_that_the_table_lacks(folder):
    [fault] = faults(folder, {"core/new/a.c": ""})
    assert "is in no room" in fault


def test_make_lint_runs_it():
    assert "mk/check_includes.py" in run("make", "-n", "lint-includes", cwd=ROOT).stdout
    assert "lint-includes" in run("make", "-n", "lint", "MAKE=echo", cwd=ROOT).stdout
