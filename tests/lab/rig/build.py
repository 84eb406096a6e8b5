"""The build under test: HYBRID_BUILD names its folder, and HYBRID_SANITIZER is asan or tsan."""
import functools
import os
import subprocess
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[3]
BUILD = ROOT / os.environ.get("HYBRID_BUILD", "build")
SANITIZER = os.environ.get("HYBRID_SANITIZER", "")
PLUGIN = BUILD / "nbdkit-hybrid-plugin.so"
HYBRIDCTL = BUILD / "hybridctl"

KIB = 1 << 10
MIB = 1 << 20
GIB = 1 << 30

# No program of ours exits with this, so a test that expects a failure cannot mistake one.
SANITIZER_EXIT = 97


@functools.cache
def preload() -> dict[str, str]:
    """The environment in which a program that we did not build can load our sanitized code."""
    if not SANITIZER:
        return {}
    found = run("gcc", f"-print-file-name=lib{SANITIZER}.so")
    # A suppression matches any frame, and nbdkit is below all of ours. With two frames kept, it
    # covers only what nbdkit itself allocates.
    leaks = (f"suppressions='{ROOT}/tests/lab/rig/leaks.supp'"
             ":malloc_context_size=2:print_suppressions=0")
    # If p11-kit (under GnuTLS) initialises first, the sanitizer starts inside its newlocale() and
    # spoils libc's locale lock: after any strerror(), exit hangs. Preloading makes it come later.
    return {"LD_PRELOAD": f"{found.stdout.strip()}:libp11-kit.so.0", "LSAN_OPTIONS": leaks}


def run(*command: object, check: bool = True, **options: Any) -> "subprocess.CompletedProcess[str]":
    """Runs a command and captures its text. With `check`, a failure raises with that text."""
    words = [str(word) for word in command]
    result = subprocess.run(words, capture_output=True, text=True, errors="replace", **options)
    if result.returncode == SANITIZER_EXIT or (check and result.returncode):
        raise RuntimeError(f"{' '.join(words)} ended with {result.returncode}:\n"
                           f"{result.stdout}{result.stderr}")
    return result


def hybridctl(*words: object, **options: Any) -> "subprocess.CompletedProcess[str]":
    return run(HYBRIDCTL, *words, **options)
