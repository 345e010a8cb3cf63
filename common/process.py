"""Settings of the process that a role runs in: signals, limits, memory and logging."""

import ctypes
import logging
import os
import resource
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .errors import ConfigError

LOG_FORMAT = "%(asctime)s %(levelname)s %(message)s"


@contextmanager
def interruption() -> Iterator[threading.Event]:
    """Turn SIGINT and SIGTERM into a flag, so that a role stops between two steps."""
    flag = threading.Event()
    before = {}
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            before[number] = signal.signal(number, lambda *_: flag.set())
    try:
        yield flag
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def require_descriptors(count: int, purpose: str) -> None:
    """Raise this process's limit on open files as far as allowed, and check that it is enough."""
    needed = count + 64
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft != resource.RLIM_INFINITY and soft < 2 * needed:
        wanted = 2 * needed if hard == resource.RLIM_INFINITY else min(2 * needed, hard)
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
            soft = wanted
        if soft < needed:
            raise ConfigError(
                f"{purpose} needs {needed} file descriptors, but the limit is {soft}; "
                "raise it (ulimit -n), or use fewer devices"
            )


def usable_cores() -> int:
    """How many cores this process may run on: under a job scheduler, fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def reuse_freed_memory() -> None:
    """Stop glibc from unmapping each freed array: faulting the pages back in costs far more."""
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "mallopt"):
        trim_threshold, mmap_threshold, arena_max = -1, -3, -8
        libc.mallopt(mmap_threshold, 32 << 20)
        libc.mallopt(trim_threshold, 256 << 20)
        libc.mallopt(arena_max, 1)


def release_freed_memory() -> None:
    """Hand back what `reuse_freed_memory` holds on to."""
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "malloc_trim"):
        libc.malloc_trim(0)


class _LogFile(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """A full disk is reported where results are written, not once for each log line."""


def log_file(path: Path) -> logging.Handler:
    return _LogFile(path, encoding="utf-8", errors="replace")


@contextmanager
def logging_to(handler: logging.Handler) -> Iterator[None]:
    logger = logging.getLogger("fadelink")
    if handler.formatter is None:
        handler.setFormatter(logging.Formatter(LOG_FORMAT))
    logger.setLevel(logging.INFO)
    logger.propagate = False
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        with suppress(OSError):  # on a full disk, flushing fails
            handler.close()
