"""Runs each cmocka program. One that starts threads runs under ThreadSanitizer too."""
import re

import pytest

from tests.lab.rig.build import BUILD, ROOT, run


def programs():
    for source in sorted(ROOT.glob("tests/unit/test_*.c")):
        threaded = re.search("pthread_create|thread_start|cache_start", source.read_text())
        yield pytest.param(source.stem, marks=[pytest.mark.concurrent] if threaded else [])


@pytest.mark.parametrize("name", programs())
def test_unit(name, folder, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(folder))
    result = run(BUILD / "tests/unit" / name, cwd=ROOT)
    assert "[  PASSED  ]" in result.stdout + result.stderr
