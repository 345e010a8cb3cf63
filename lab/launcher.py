"""Run an experiment from one command: the channel, the server and the devices as processes.

They are forked from a process that has imported PyTorch and loaded the data, which they then
share. They still talk through their sockets alone.
"""

import logging
import os
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Protocol

from ..channel.shell import run_channel
from ..common.errors import ConfigError, RunError
from ..common.experiment import Experiment
from ..common.keys import load_key
from ..common.messages import EXIT_STATUS, Stop, Welcome
from ..common.process import interruption, log_file, logging_to, usable_cores
from ..common.sockets import Address
from ..common.userfiles import files_of
from ..device.host import Host, Options
from ..device.shell import run_devices
from ..server import shell
from ..server.folder import RunFolder
from . import in_process
from .budget import memory_bytes
from .children import GRACE_SECONDS, Children, warm_up
from .preflight import available_memory
from .serving import serve

log = logging.getLogger(__name__)


class Fleet(Protocol):
    """Where a run's devices live."""

    host: str
    """The address of this machine that they can reach."""
    keys: Path | None
    cores: float
    """How many they have between them, if that is known."""

    def start(self, children: Children, address: Address) -> None: ...
    def failure(self, children: Children) -> str | None: ...
    def collect(self) -> None: ...


def groups(devices: int, processes: int) -> dict[str, range]:
    """Deal the ids out to processes, in spans, and name each process."""
    count = min(processes, devices)
    spans = [range(devices * k // count, devices * (k + 1) // count) for k in range(count)]
    return {f"device-{s[0]}" + (f"-{s[-1]}" if len(s) > 1 else ""): s for s in spans}


def local_host(experiment: Experiment, folder: RunFolder) -> Host:
    """Devices on the launcher's machine may use what its own config names."""
    allowed = files_of(experiment.config)
    host = Host(Options(folder.path / "devices", allowed=allowed, common=experiment.data))
    if experiment.config.train.device == "cpu":  # once for all; a GPU does not survive a fork
        frozen = experiment.weights.frozen.read()
        host.set_up(Welcome(device=0, plan=experiment.plan(folder.run), frozen=frozen))
    return host


def run_in_process(experiment: Experiment, folder: RunFolder, shown: bool = True) -> int:
    transport = partial(in_process.drive, host=local_host(experiment, folder))
    return serve(experiment, folder, transport, shown)


@dataclass
class LocalFleet:
    experiment: Experiment
    folder: RunFolder
    processes: int
    host: str = "127.0.0.1"
    keys: Path | None = None
    cores: float = usable_cores()

    def start(self, children: Children, address: Address) -> None:
        host = local_host(self.experiment, self.folder)
        frugal = memory_bytes(self.experiment, self.processes) > available_memory() / 4

        def job(ids: range) -> Stop:
            os.nice(10)  # every device waits for the channel, so the channel must not wait for them
            return run_devices(address, host, ids, frugal=frugal)

        for name, ids in groups(self.experiment.config.devices, self.processes).items():
            children.start(name, partial(_logged, self.folder, name, partial(job, ids)))

    def failure(self, children: Children) -> str | None:
        """Nobody restarts these processes, so one that ends before round 1 ends the run."""
        ended = [name for name, status in children.ended.items() if status and name != "channel"]
        if ended and not self.folder.begun:
            last_words = (self.folder.path / "logs" / f"{ended[0]}.log").read_text().splitlines()
            return f"{ended[0]} ended before round 1; its log ends: {''.join(last_words[-1:])}"
        return None

    def collect(self) -> None:
        pass


def launch(experiment: Experiment, folder: RunFolder, fleet: Fleet, trace: bool = False) -> int:
    """Return the run's exit status, when all its processes have ended."""
    warm_up()
    with interruption() as interrupted, Children() as children:
        address = _start_channel(children, experiment, folder, fleet, trace)
        key, wait = load_key(fleet.keys, "server"), experiment.config.network.timeout
        transport = partial(shell.drive, address=address, key=key, wait=max(wait, 20))
        children.start("server", partial(serve, experiment, folder, transport))
        fleet.start(children, address)
        failure = _supervise(children, fleet, interrupted)
        children.finish(["server"], GRACE_SECONDS)
        children.finish(list(children.running), 2, ask=children.ended.get("server", -1) < 0)
        fleet.collect()
        status = children.ended.get("server", -1)
    if status == 0 or not (failure or status < 0):
        return status
    if interrupted.is_set():
        folder.record_failure("the server did not stop in time to write the model", "interrupted")
        return EXIT_STATUS["interrupted"]
    failure = failure or f"the server was killed by signal {-status}"
    folder.record_failure(failure)
    raise RunError(f"{failure}. Continue with: --resume --out {folder.path}")


def _start_channel(
    children: Children, experiment: Experiment, folder: RunFolder, fleet: Fleet, trace: bool
) -> Address:
    reader, writer = os.pipe()
    job = partial(
        run_channel,
        Address(fleet.host, 0),
        load_key(fleet.keys, "channel"),
        allowed=files_of(experiment.config),
        trace=folder.path / "trace.jsonl" if trace else None,
        on_bound=lambda address: os.write(writer, str(address).encode()),
        cores=fleet.cores,
    )
    children.start("channel", partial(_logged, folder, "channel", job))
    os.close(writer)
    with os.fdopen(reader, "rb", buffering=0) as pipe:
        if bound := pipe.read(200):
            return Address.parse(bound.decode())
    raise RunError(f"the channel did not start; see {folder.path / 'logs' / 'channel.log'}")


def _supervise(children: Children, fleet: Fleet, interrupted: threading.Event) -> str | None:
    """Wait for the server to end. Return early, with the reason, if it would wait in vain."""
    while True:
        children.poll()
        if "server" in children.ended or interrupted.is_set():
            return None
        if (status := children.ended.get("channel")) is not None:
            if status < 0:
                return f"the channel was killed by signal {-status}"
        elif failure := fleet.failure(children):
            return failure


def _logged(folder: RunFolder, name: str, job: Callable[[], Stop]) -> int:
    with logging_to(log_file(folder.path / "logs" / f"{name}.log")):
        log.info("process %d", os.getpid())
        try:
            ending = job()
        except (ConfigError, RunError) as error:
            ending = Stop(status="failed", reason=str(error))
        log.info("%s%s", ending.status, f": {ending.reason}" if ending.reason else "")
        return EXIT_STATUS[ending.status]
