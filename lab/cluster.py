"""Runs and devices on a Ray cluster. Files travel with the tasks, so no disk is shared."""

import importlib.util
import logging
import math
import os
import shutil
import socket
import tempfile
from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, Self

from ..common import settings
from ..common.config import Config
from ..common.errors import ConfigError, describe
from ..common.keys import make_keys
from ..common.sockets import Address
from ..common.userfiles import FILE_SETTINGS, files_of, with_paths, without_paths
from ..server.folder import RunFolder
from .children import Children
from .launcher import groups
from .remote import Files, host_devices, pack, unpack
from .sweep import Job, Runner, run_job

log = logging.getLogger(__name__)

_RETRIES = 3  # of a task whose worker is lost
_RETURN_SECONDS = 120  # for devices to exit on a busy node, and for their files to arrive
_NOT_BACK = "the checkpoints of %s did not come back (%s); --resume would go on without them"


def own_address(cluster: str) -> str:
    """Check that the cluster answers, and return this machine's address on the way to it."""
    if not importlib.util.find_spec("ray"):
        raise ConfigError("--ray needs the package: pip install ray")
    head = Address.parse(cluster)
    try:
        with socket.create_connection((head.host, head.port), timeout=10) as connection:
            return str(connection.getsockname()[0])
    except OSError as error:
        raise ConfigError(
            f"no Ray cluster answers at {cluster} ({error.strerror or error}); "
            "give the HOST:PORT that `ray start --head` printed"
        ) from None


@contextmanager
def _connected(cluster: str) -> Iterator[Any]:
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    import ray

    address = str(Address.parse(cluster)).removeprefix("tcp://")
    try:
        ray.init(address, logging_level=logging.ERROR, log_to_driver=False)
    except Exception as error:
        raise ConfigError(
            f"cannot join the Ray cluster at {cluster} ({describe(error)}); "
            "run this command on one of its nodes"
        ) from None
    try:
        yield ray
    finally:
        ray.shutdown()


def _user_files(paths: Iterable[Path]) -> Files:
    return {path.name: path.read_bytes() for path in paths}


def runner(cluster: str) -> Runner:
    own_address(cluster)
    return partial(_run_jobs, cluster=cluster)


def _run_jobs(jobs: list[Job], cluster: str) -> Generator[Job, None, None]:
    with _connected(cluster) as ray:
        task = ray.remote(max_retries=_RETRIES, scheduling_strategy="SPREAD")(_run_remotely)
        needs = {tuple(files_of(job.config)) for job in jobs}
        stored = {paths: ray.put(_user_files(paths)) for paths in needs}
        running = {}
        for job in jobs:
            layer = settings.as_layer(without_paths(job.config)) | {
                "data.root": job.config.data.root
            }
            sized = task.options(num_cpus=job.config.train.threads)
            running[sized.remote(layer, stored[tuple(files_of(job.config))])] = job
        while running:
            for done in ray.wait(list(running), timeout=1)[0]:
                job = running.pop(done)
                shutil.rmtree(job.folder, ignore_errors=True)
                with RunFolder(job.folder, job.config, resume=False) as folder:
                    try:
                        unpack(job.folder, ray.get(done))
                    except ray.exceptions.RayError as error:
                        folder.record_failure(_last_line(error))
                yield job


def _run_remotely(layer: settings.Layer, files: Files) -> Files:
    with tempfile.TemporaryDirectory() as scratch:
        given, folder = Path(scratch, "files"), Path(scratch, "run")
        unpack(given, files)
        run_job(with_paths(settings.build(layer), [given], FILE_SETTINGS), folder)
        (folder / "config.toml").unlink()  # its paths are this worker's
        return pack(folder, [*folder.glob("*"), *folder.glob("logs/*"), *folder.glob("tensorb*/*")])


def _last_line(error: Exception) -> str:
    return f"on the cluster: {str(error).strip().splitlines()[-1]}"


class RayFleet:
    """A run's devices as tasks. They reach the channel with keys made for this run alone."""

    def __init__(
        self, config: Config, folder: RunFolder, cluster: str, host: str, processes: int | None
    ) -> None:
        self.config, self.folder, self.cluster = config, folder, cluster
        self.host, self.processes = host, processes
        self.keys: Path | None = None
        self.cores = math.inf
        self._stack = ExitStack()
        self._tasks: dict[Any, str] = {}

    def __enter__(self) -> Self:
        self.keys = Path(self._stack.enter_context(tempfile.TemporaryDirectory()))
        make_keys(self.keys, self.config.devices)
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def start(self, children: Children, address: Address) -> None:
        assert self.keys is not None
        ray = self._ray = self._stack.enter_context(_connected(self.cluster))
        cores = max(1, int(ray.cluster_resources().get("CPU", 1)))
        spans = groups(self.config.devices, self.processes or cores)
        # Claiming half the cores leaves room for the devices of a lost node to start elsewhere.
        task = ray.remote(
            num_cpus=min(0.5, cores / len(spans) / 2),
            max_retries=_RETRIES,
            scheduling_strategy="SPREAD",
        )(host_devices)
        given, path = ray.put(_user_files(files_of(self.config))), self.folder.path
        root = [f"--data-root={self.config.data.root}"] if self.config.data.root else []
        for name, ids in spans.items():
            own = pack(self.keys, (self.keys / f"device-{id}.key" for id in ids))
            own |= pack(path, (f for id in ids for f in path.glob(f"devices/*/device-{id}/*")))
            flags = [f"--connect={address}", f"--id={ids[0]}", f"--count={len(ids)}", *root]
            self._tasks[task.remote(name, flags, given, own)] = name

    def failure(self, children: Children) -> str | None:
        if self.folder.begun:
            return None
        for done in self._ray.wait(list(self._tasks), timeout=0)[0]:
            return f"{self._tasks[done]} ended before round 1: {self._bring_back(done)}"
        return None

    def collect(self) -> None:
        """Wait while tasks keep ending: their checkpoints exist nowhere else."""
        left, patience = list(self._tasks), self.config.network.timeout + _RETURN_SECONDS
        while left:
            done, left = self._ray.wait(left, timeout=patience if self.folder.begun else 2)
            if not done:
                break
            self._bring_back(done[0])
        if self.folder.begun and (names := [self._tasks[task] for task in left]):
            log.warning(_NOT_BACK, ", ".join(names), f"no answer in {patience:g} s")

    def _bring_back(self, task: Any) -> str:
        """Store the task's log and its devices' checkpoints, and return its last words."""
        try:
            files: Files = self._ray.get(task)
        except self._ray.exceptions.RayError as error:
            if self.folder.begun:
                log.warning(_NOT_BACK, self._tasks[task], _last_line(error))
            return _last_line(error)
        unpack(self.folder.path, files)
        return "".join(files[f"logs/{self._tasks[task]}.log"].decode().splitlines()[-1:])
