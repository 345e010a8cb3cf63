"""The run folder: claiming it, and everything that is written into it."""

import fcntl
import hashlib
import itertools
import json
import mmap
import os
import platform
import re
import secrets
import time
from importlib import metadata
from pathlib import Path
from typing import Any, Self

from ..common import settings
from ..common.config import Config
from ..common.errors import ConfigError
from ..common.messages import Status, Stop
from ..common.storage import Checkpoints, write_atomically
from ..common.userfiles import without_paths

FORMAT_VERSION = 1
# A resumed run may differ in these: none of them changes the rounds that are already done.
_FREE_SETTINGS = ("rounds", "checkpoint_every", "evaluate_every", "tensorboard", "network.")


def check_usable(path: Path | None, config: Config, resume: bool) -> None:
    """Raise `ConfigError` unless a run may be started, or resumed, in the folder."""
    if path is None:
        if resume:
            raise ConfigError("--resume needs --out, naming the folder of the run to continue")
    elif path.exists() and not path.is_dir():
        raise ConfigError(f"{path} is a file; --out names a folder")
    elif resume and (path / "config.toml").exists():
        _check_unchanged(path, config)
    elif path.exists() and any(not entry.name.startswith(".") for entry in path.iterdir()):
        is_run = (path / "config.toml").exists()
        mend = "choose another folder" + (", or continue that run with --resume" if is_run else "")
        raise ConfigError(f"{path} {'already holds a run' if is_run else 'is not empty'}; {mend}")


def _check_unchanged(path: Path, config: Config) -> None:
    stored = settings.build(settings.file_layer(path / "config.toml"))
    old, new = (settings.as_layer(without_paths(each)) for each in (stored, config))
    changed = [
        f"{key} ({old.get(key)!r}, now {new.get(key)!r})"
        for key in sorted(old.keys() | new.keys())
        if old.get(key) != new.get(key) and not key.startswith(_FREE_SETTINGS)
    ]
    if changed:
        raise ConfigError(
            f"cannot resume {path} with changed settings: {', '.join(changed)}; "
            "restore them, or start a new run"
        )
    reached = max(Checkpoints(path / "checkpoints").rounds(), default=0)
    if config.rounds < reached:
        raise ConfigError(f"rounds = {config.rounds}, but {path} has reached {reached}; raise it")


def _fresh_path(label: str) -> Path:
    stem = f"{time.strftime('%Y%m%d-%H%M%S')}-{label}"
    Path("runs").mkdir(exist_ok=True)
    for attempt in itertools.count(1):
        path = Path("runs", stem if attempt == 1 else f"{stem}-{attempt}")
        try:
            path.mkdir()
        except FileExistsError:
            continue
        break
    return path


class RunFolder:
    """Holds the folder's lock from construction until it is closed."""

    def __init__(self, path: Path | None, config: Config, resume: bool) -> None:
        check_usable(path, config, resume)
        self._config, self.resume = config, resume
        self._begun = mmap.mmap(-1, 1)  # shared with the processes forked from this one
        self.path = path or _fresh_path(re.sub(r"\W+", "-", config.downlink.scheme.split(":")[-1]))
        self.path.mkdir(parents=True, exist_ok=True)
        self._lock = os.open(self.path / ".lock", os.O_RDWR | os.O_CREAT, 0o666)
        try:
            self._take_lock()
            check_usable(self.path, config, resume)  # another run may have come first
            self.resumed = (self.path / "config.toml").exists()
            self.run = self._identity()
            if not self.resumed:
                self._write_config()
            (self.path / "logs").mkdir(exist_ok=True)
        except BaseException:
            os.close(self._lock)
            raise
        self.checkpoints = Checkpoints(self.path / "checkpoints")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        os.close(self._lock)

    def _take_lock(self) -> None:
        for _ in range(20):  # a run that was just killed needs a moment to let go
            try:
                return fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                time.sleep(0.1)
        raise ConfigError(f"another run is writing to {self.path}; stop it, or change --out")

    def _identity(self) -> str:
        """The run's id, by which devices find their state and know the run again."""
        path = self.path / "checkpoints" / "run.json"
        if not path.exists():
            return secrets.token_hex(8)
        try:
            stored = json.loads(path.read_bytes())
            if stored["format_version"] == FORMAT_VERSION and re.fullmatch(
                "[0-9a-f]{16}", stored["id"]
            ):
                return str(stored["id"])
        except (ValueError, LookupError, TypeError):
            pass
        raise ConfigError(f"{path} is damaged or from a newer fadelink; restore it, or upgrade")

    def _write_config(self) -> None:
        write_atomically(self.path / "config.toml", settings.to_toml(self._config).encode())

    @property
    def begun(self) -> bool:
        return bool(self._begun[0])

    def begin(self, metrics: bytes) -> None:
        """Rounds are about to run: set the record back to the checkpoint that they start from."""
        self.checkpoints.folder.mkdir(exist_ok=True)
        identity = json.dumps({"format_version": FORMAT_VERSION, "id": self.run})
        write_atomically(self.checkpoints.folder / "run.json", identity.encode())
        (self.path / "summary.json").unlink(missing_ok=True)
        write_atomically(self.path / "metrics.jsonl", metrics)
        self._write_config()
        self._begun[0] = 1

    def metrics(self) -> bytes:
        return (self.path / "metrics.jsonl").read_bytes()

    def append(self, line: dict[str, Any]) -> None:
        text = (json.dumps(line, allow_nan=False) + "\n").encode()
        with (self.path / "metrics.jsonl").open("ab", buffering=0) as file:
            length = file.tell()
            try:
                if (written := file.write(text)) < len(text):
                    file.write(text[written:])  # raises the reason for the short write
            except OSError:
                file.truncate(length)
                raise

    def finish(self, ending: Stop, facts: dict[str, Any], model: bytes | None) -> dict[str, Any]:
        """Write the model and the summary, and return the summary."""
        libraries = ("fadelink", "torch", "numpy", "pyzmq")
        summary = {
            "format_version": FORMAT_VERSION,
            "status": ending.status,
            "reason": ending.reason or None,
            **facts,
            "model_sha256": hashlib.sha256(model).hexdigest() if model else None,
            "versions": {"python": platform.python_version()}
            | {name: metadata.version(name) for name in libraries},
        }
        if model:
            write_atomically(self.path / "model.safetensors", model)
        self._write_summary(summary)
        return summary

    def record_failure(self, reason: str, status: Status = "failed") -> None:
        """Write the summary of a run that ended for a reason which its server did not know."""
        if known := self._summary():
            self._write_summary(known | {"status": status, "reason": reason})
            return
        rounds = self.metrics().count(b"\n") if self.begun else 0
        facts = {"rounds": rounds, "test_accuracy": None, "test_loss": None}
        self.finish(Stop(status=status, reason=reason), facts, None)

    def _summary(self) -> dict[str, Any]:
        try:
            return dict(json.loads((self.path / "summary.json").read_bytes()))
        except (OSError, TypeError, ValueError):
            return {}

    def _write_summary(self, summary: dict[str, Any]) -> None:
        # A resume that never began leaves the earlier result as it was.
        if self.begun or not self._summary().get("model_sha256"):
            text = json.dumps(summary, indent=2, allow_nan=False) + "\n"
            write_atomically(self.path / "summary.json", text.encode())
