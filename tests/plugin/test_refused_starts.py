"""A start that cannot work says why in one line, and writes nothing."""
import os

import pytest

from tests.lab.rig.build import MIB
from tests.support.mishaps import assert_whole, populate_and_stop


def assert_one_line(message, *facts):
    assert len(message.splitlines()) == 1, message
    assert all(fact in message for fact in facts), message


def test_bad_parameters_leave_a_dirty_cache_as_it_was(make_cache, folder):
    cache = make_cache(ssd=4 * MIB, hdd=16 * MIB)
    model = populate_and_stop(cache)
    for settings, *facts in [
        ({"ssd": None}, "ssd="),
        ({"hdd": None}, "hdd="),
        ({"ssd": folder / "absent"}, "absent"),
        ({"hdd": folder / "absent"}, "absent"),
        ({"hdd": folder}, str(folder)),
        ({"hdd": cache.ssd}, "same"),
        ({"colour": "blue"}, "colour", "--help"),
        ({"mode": "fast"}, "fast", "writeback"),
        ({"policy": "opt"}, "simulator"),
        ({"dirty_high": 101}, "dirty-high", "100"),
        ({"dirty_low": 80, "dirty_high": 50}, "dirty-low"),
        ({"ram": "8T"}, "RAM"),
        ({"ram": 512}, "ram=512", "unit"),
        ({"control": folder / "absent" / "control"}, "control"),
    ]:
        assert_one_line(cache.refused(**settings), *facts)
    assert not (folder / "absent").exists()
    assert_whole(cache, model)


@pytest.mark.parametrize("size", [0, 512, 16 * MIB])
def test_an_unformatted_ssd(make_cache, size):
    assert_one_line(make_cache(ssd=size, formatted=False).refused(), "ssd.img")


def test_an_ssd_that_has_become_too_small(cache):
    populate_and_stop(cache)
    os.truncate(cache.ssd, 8 * MIB)
    assert_one_line(cache.refused(), "too small")
