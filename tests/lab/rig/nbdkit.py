"""An nbdkit process on a Unix socket."""
import os
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path
from typing import Any, Mapping, Optional, TypeVar

import nbd

from tests.lab.rig.waiting import PATIENCE_S, wait_for

Self = TypeVar("Self", bound="Nbdkit")


class StartRefused(RuntimeError):
    """nbdkit exited instead of serving. The text is all that it printed."""


def parameters(values: Mapping[str, object]) -> list[str]:
    """{"dirty_high": 50} gives ["dirty-high=50"]. None leaves a parameter out."""
    return [f"{key.replace('_', '-')}={value}"
            for key, value in values.items() if value is not None]


class Nbdkit:
    """Serves from `start` until `stop` or `kill`, and may then start again on the same socket."""

    def __init__(self, *arguments: object, env: Optional[Mapping[str, str]] = None) -> None:
        # A socket's path has room for 107 bytes, so TMPDIR cannot be trusted with it.
        self.folder = Path(tempfile.mkdtemp(prefix="hybrid-", dir="/tmp"))
        self.socket = self.folder / "nbd"
        self.uri = f"nbd+unix:///?socket={self.socket}"
        self.arguments = [str(argument) for argument in arguments]
        self.env = dict(env or {})
        self.process: Optional["subprocess.Popen[bytes]"] = None
        self._clients: list[Any] = []
        self._log = tempfile.TemporaryFile("a+b")

    def start(self: Self) -> Self:
        self.socket.unlink(missing_ok=True)
        self.process = subprocess.Popen(
            ["nbdkit", "--exit-with-parent", "-U", str(self.socket), *self.arguments],
            stdin=subprocess.DEVNULL, stdout=self._log, stderr=self._log,
            env={**os.environ, **self.env})
        wait_for(self._answers, "nbdkit to start")
        return self

    def _answers(self) -> bool:
        if not self.is_running():
            status = self._reap()
            if status != 1:
                raise RuntimeError(f"nbdkit ended with {status}:\n{self.log()}")
            raise StartRefused(self.log())
        try:
            probe = nbd.NBD()
            probe.connect_uri(self.uri)
            probe.shutdown()
        except nbd.Error:
            return False
        return True

    def is_running(self) -> bool:
        return self.process is not None and self.process.poll() is None

    def descriptors(self) -> int:
        """How many are open. A connection's are closed only when all of its threads have ended."""
        assert self.process is not None
        return len(os.listdir(f"/proc/{self.process.pid}/fd"))

    def log(self) -> str:
        self._log.seek(0)
        return self._log.read().decode(errors="replace")

    def connect(self) -> Any:
        """A libnbd handle that can ask for extents. `stop` disconnects it."""
        client = nbd.NBD()
        client.add_meta_context("base:allocation")
        # Newer versions of libnbd would refuse to write more than the server advertises.
        client.set_strict_mode(client.get_strict_mode() & ~getattr(nbd, "STRICT_PAYLOAD", 0))
        client.connect_uri(self.uri)
        self._clients.append(client)
        return client

    def disconnect(self) -> None:
        while self._clients:
            try:
                self._clients.pop().shutdown()
            except nbd.Error:
                pass  # closed by its user, or by the server's death

    def stop(self, check: bool = True) -> int:
        """Disconnects, sends SIGTERM and returns the exit status, which `check` requires be 0."""
        self.disconnect()
        if self.process is None:
            return 0
        self.process.terminate()
        status = self._reap()
        if check and status:
            raise RuntimeError(f"nbdkit ended with {status}:\n{self.log()}")
        return status

    def kill(self) -> None:
        if self.process is not None:
            self.process.kill()
            self._reap()
        self._clients.clear()

    def freeze(self) -> None:
        """Sends SIGSTOP, and waits until it has taken hold: till then, threads go on answering."""
        assert self.process is not None
        self.process.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, self.process.pid, os.WSTOPPED)

    def _reap(self) -> int:
        assert self.process is not None
        status = self.process.wait(PATIENCE_S)
        self.process = None
        return status

    def close(self) -> None:
        self.kill()
        self._log.close()
        shutil.rmtree(self.folder, ignore_errors=True)

    def __enter__(self: Self) -> Self:
        try:
            return self.start()
        except BaseException:
            self.close()
            raise

    def __exit__(self, *exception: object) -> None:
        self.close()
