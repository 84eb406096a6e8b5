"""nbdkit with the hybrid plugin."""
import json
from typing import Any, Callable, Mapping, Optional, Sequence

from tests.lab.rig.build import MIB, PLUGIN, hybridctl, preload
from tests.lab.rig.nbdkit import Nbdkit, parameters
from tests.lab.rig.waiting import wait_for

Status = dict[str, Any]


def hit_rate(before: Status, after: Status) -> float:
    """The share of the blocks read or written between two statuses that were cached."""
    hits, misses = (sum(after[name] - before[name] for name in (f"read_{kind}", f"write_{kind}"))
                    for kind in ("hits", "misses"))
    return float(hits / max(hits + misses, 1))


class Server(Nbdkit):
    """`flags` go to nbdkit and `settings` to the plugin. A control socket is added."""

    def __init__(self, flags: Sequence[object] = (), env: Optional[Mapping[str, str]] = None,
                 **settings: object) -> None:
        super().__init__(*flags, PLUGIN, env={**preload(), **(env or {})})
        settings = {"control": self.folder / "control", "state_dir": self.folder, **settings}
        self.control = settings["control"]
        self.arguments += parameters(settings)

    def ctl(self, command: str, *words: object, **options: Any) -> Any:
        return hybridctl(command, "--control", self.control, *words, **options)

    def status(self) -> Status:
        status: Status = json.loads(self.ctl("status", "--json").stdout)
        return status

    def set(self, **settings: object) -> None:
        self.ctl("set", *parameters(settings))

    def drain(self) -> None:
        self.ctl("drain")

    def warm(self, length: int, offset: int = 0) -> None:
        """Reads a range into the cache."""
        client = self.connect()
        for start in range(offset, offset + length, 32 * MIB):
            client.cache(min(32 * MIB, offset + length - start), start)
        client.shutdown()

    def wait_status(self, holds: Callable[[Status], object]) -> Status:
        """Returns the first status for which `holds` is true."""
        try:
            return wait_for(lambda: status if holds(status := self.status()) else None, "a status")
        except TimeoutError as error:
            raise TimeoutError(f"{error}; it is now {self.status()}") from None
