"""Child processes that cannot outlive their parent."""

import atexit
import ctypes
import gc
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn, Self

from ..common.errors import RunError

GRACE_SECONDS = 15
"""How long a child that was asked to stop may take to write its results."""
_PARENT_VARIABLE = "_FADELINK_PARENT"
_PR_SET_PDEATHSIG, _PR_SET_NAME = 1, 15


def command(*arguments: str) -> list[str]:
    # -P keeps the working directory, with the user's own modules, off the import path.
    return [sys.executable, "-P", "-m", "fadelink", *arguments]


def environment() -> dict[str, str]:
    """Variables under which a `command` dies with this process."""
    return os.environ | {_PARENT_VARIABLE: str(os.getpid())}


def follow_parent() -> None:
    if parent := os.environ.pop(_PARENT_VARIABLE, None):
        _die_with(int(parent))


def _die_with(parent: int) -> None:
    def watch() -> NoReturn:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if sys.platform == "linux":  # the kernel's way also ends a child that is frozen
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        if os.getppid() != parent:
            os._exit(1)
    else:
        threading.Thread(target=watch, daemon=True).start()


def warm_up() -> None:
    """Import, once, what each forked child would. Nothing here starts PyTorch's threads."""
    import torch

    torch.set_num_threads(1)
    weight = torch.zeros(1, requires_grad=True)
    weight.grad = torch.zeros(1)
    torch.optim.Adam([weight], fused=True).step()
    gc.freeze()  # or collecting garbage would copy these pages into every child
    atexit.register(gc.unfreeze)  # some extensions complain if their objects are never freed


class Children:
    """Forked processes, by name. Leaving the `with` block kills those that still run."""

    def __init__(self) -> None:
        self.running: dict[str, int] = {}
        self.ended: dict[str, int] = {}
        """Exit statuses; negative for a child that a signal killed."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for pid in self.running.values():
            os.kill(pid, signal.SIGKILL)
        for pid in self.running.values():
            os.waitpid(pid, 0)

    def start(self, name: str, job: Callable[[], int]) -> None:
        parent, status = os.getpid(), 1
        _flush()
        try:
            pid = os.fork()
        except OSError as error:
            raise RunError(f"cannot start {name}: {error.strerror}; use fewer processes") from None
        if pid:
            self.running[name] = pid
            return
        try:
            _die_with(parent)
            if sys.platform == "linux":
                ctypes.CDLL(None).prctl(_PR_SET_NAME, name.encode())
            status = job()
        except KeyboardInterrupt:
            status = 130
        except BaseException:
            traceback.print_exc()
        finally:
            _flush()
            os._exit(status)

    def poll(self) -> list[str]:
        """Wait a moment, and name the children that have ended since the last call."""
        time.sleep(0.05)
        names = []
        for name, pid in list(self.running.items()):
            found, status = os.waitpid(pid, os.WNOHANG)
            if found:
                del self.running[name]
                self.ended[name] = os.waitstatus_to_exitcode(status)
                names.append(name)
        return names

    def finish(self, names: list[str], seconds: float, ask: bool = True) -> None:
        """Give these children a limited time to end, asking them to with SIGTERM."""
        deadline = time.monotonic() + seconds
        while (left := self.running.keys() & names) and time.monotonic() < deadline:
            for name in left if ask else ():  # again and again: it may not be listening yet
                os.kill(self.running[name], signal.SIGTERM)
            self.poll()


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError):
            stream.flush()
