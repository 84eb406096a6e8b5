"""Waiting for a state, with a limit that even a loaded machine does not reach."""
import time
from typing import Callable, Optional, TypeVar

T = TypeVar("T")
PATIENCE_S = 120.0


def wait_for(probe: Callable[[], Optional[T]], what: str = "a condition",
             timeout: float = PATIENCE_S) -> T:
    """Returns the first true value that `probe` gives."""
    start = time.monotonic()
    while not (value := probe()):
        waited = time.monotonic() - start
        if waited > timeout:
            raise TimeoutError(f"waited {timeout:.0f} s for {what}")
        time.sleep(0.005 + waited / 50)
    return value
