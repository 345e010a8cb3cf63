"""Other people's machines, each under a stand-in: a GPU, Windows, macOS, a shared folder."""

import errno
import math
import os
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

import fadelink
from fadelink.common import cgroups, system
from fadelink.common.errors import describe
from fadelink.common.logs import log_file
from fadelink.common.protocol.keys import make_keys
from fadelink.common.storage import Checkpoints, locked, write_atomically
from fadelink.lab.launch.children import should_fork

from harness import ROOT, TINY, flags, metrics, summary, until

STAND_IN = (ROOT / "tests/harness/stand_in/sitecustomize.py").read_text()
GPU = (ROOT / "tests/harness/stand_in/fake_gpu.py").read_text()
# A model that checks that CUDA_VISIBLE_DEVICES hides the GPU.
PEEKING_MODEL = """
import os
from torch import nn
def make(*_):
    assert os.environ["CUDA_VISIBLE_DEVICES"] == "-1"
    return nn.Sequential(nn.Flatten(), nn.Linear(784, 10))
"""


def stand_in(name):
    path = os.pathsep.join([str(ROOT / "tests/harness/stand_in"), os.getenv("PYTHONPATH", "")])
    return os.environ | {"STAND_IN": name, "PYTHONPATH": path.rstrip(os.pathsep)}


def command(name, folder, *arguments):
    given = [sys.executable, "-m", "fadelink", *arguments]
    ended = subprocess.run(given, env=stand_in(name), cwd=folder, capture_output=True, check=False)
    assert ended.returncode == 0 and b"warning" not in ended.stderr, ended.stderr
    return ended.stdout.decode("cp1252")


def test_a_cpu_run_starts_cuda_in_no_process(machine, emulate):
    (machine.folder / "net.py").write_text(PEEKING_MODEL)
    changes = {"model.name": "net.py:make", "train.kernels": False}
    expected = emulate().summary["model_sha256"]
    gpu = {"prelude": GPU, "variables": {"CUDA_VISIBLE_DEVICES": "0"}}
    machine.run(changes, **gpu).expect(0)
    assert summary(machine.out)["model_sha256"] == expected
    machine.start("sweep", *flags(changes), "--seeds", 1, **gpu).expect(0)
    machine.out = machine.folder / "by-hand"
    machine.channel(**gpu)
    machine.device("--count", 3, "--allow", ".", **gpu)
    machine.server(changes, **gpu).expect(0)
    assert summary(machine.out)["model_sha256"] == expected
    assert not (machine.folder / "started-cuda").exists()


def test_a_gpu_run_does_not_fork_and_only_devices_start_cuda_deterministically(machine):
    options = {"prelude": GPU + "del os.fork", "variables": stand_in("gpu")}
    machine.run({"train.device": "cuda"}, "--processes=1", **options).expect(1, "CUDA was started")
    assert set((machine.folder / "started-cuda").read_text().splitlines()) == {"device-0-2 True"}


@pytest.mark.parametrize("name", ["windows", "macos"])
def test_the_quick_start_gives_the_same_model_in_fresh_interpreters(machine, emulate, name):
    changes = {"devices": 5, "model.name": "small-cnn"}
    if name == "windows":  # the launcher's own imports must also work there
        output = command(name, machine.folder, "run", *flags(changes), "--out=out")
    else:
        output = machine.run(changes, prelude=STAND_IN, variables=stand_in(name)).expect(0).output
    assert "completed after 3" in output and "warning" not in output
    assert summary(machine.out)["model_sha256"] == emulate(changes).summary["model_sha256"]
    processes = math.ceil(min(5, os.cpu_count(), cgroups.cpu_limit()))
    assert len(list(machine.out.glob("logs/device-*"))) == processes


def test_the_other_commands_work_on_windows(tmp_path, emulate):
    assert "The values of ?" in command("windows", tmp_path, "bound", "--help")
    assert "wrote channel.key" in command("windows", tmp_path, "keys")
    command("windows", tmp_path, "sweep", *flags(), "--seeds=1")
    (folder,) = tmp_path.glob("runs/sweep/runs/*")
    assert summary(folder)["model_sha256"] == emulate().summary["model_sha256"]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_fresh_interpreters_end_with_their_launcher_without_signals(machine, number):
    variables = stand_in("windows")
    arguments = "--start-method", "spawn", "--processes", 1
    launcher = machine.run({"rounds": 10**6}, *arguments, variables=variables)
    until(lambda: metrics(machine.out))
    assert not any("libtorch" in each.path for each in launcher.child("channel").memory_maps())
    launcher.signal(number)
    launcher.expect(130 if number == signal.SIGTERM else -9)
    until(lambda: not launcher.family())
    if number == signal.SIGTERM:
        assert fadelink.load(machine.out).summary["model_sha256"]


def test_forking_is_refused_where_it_is_unsafe(capsys):
    assert should_fork(None, "cpu") and not should_fork("spawn", "cpu")
    assert not any(should_fork(None, device) for device in ("cuda", "cuda:1", "mps"))
    assert not should_fork("fork", "cuda") and "cannot fork" in capsys.readouterr().err
    with pytest.raises(fadelink.ConfigError, match="--start-method spawn"):
        should_fork("fork", "mps")


def test_without_resource_limits_too_many_sockets_are_refused(monkeypatch):
    monkeypatch.setitem(sys.modules, "resource", None)
    system.require_descriptors(5000, "a run", 500)
    with pytest.raises(fadelink.ConfigError, match="use more processes"):
        system.require_descriptors(5000, "a run", 501)


def test_a_file_system_that_cannot_sync_holds_a_run(emulate, monkeypatch):
    def refuse(_):
        raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(os, "fsync", refuse)
    assert emulate().summary["rounds"] == TINY["rounds"]


@pytest.mark.parametrize(
    ("work", "text"),
    [
        (lambda file: write_atomically(file / "a/b", b""), "cannot make the folder {}/a: "),
        (lambda file: make_keys(file / "keys", 1), "cannot make the folder {}/keys: "),
        (lambda file: log_file(file / "a.log"), "cannot write {}/a.log: "),
        (lambda file: locked(file / "lock", "run").__enter__(), "cannot make the folder {}: "),
        (lambda file: Checkpoints(file.parent).save(1, {}, 0), "round-000001.safetensors: Input/"),
    ],
)
def test_an_os_error_names_its_path_and_the_work(tmp_path, monkeypatch, work, text):
    def fail(_):
        raise OSError(errno.EIO, "Input/output error")

    monkeypatch.setattr(os, "fsync", fail)
    Path(file := tmp_path / "file").touch()
    with pytest.raises(OSError) as caught:
        work(file)
    assert text.format(file) in describe(caught.value)


def test_a_trace_that_cannot_be_written_is_named(machine):
    channel = machine.channel("--trace", "/dev/full")
    machine.device()
    channel.expect(1, "cannot write /dev/full: No space left")
    assert not psutil.pid_exists(channel.pid)


PRELOADED = f"""
import sys
sys.path.append({str(ROOT / "tests/harness/preload")!r})
import torch, warm_fork_server  # multiprocessing would ignore a failure of this import
before = len(sys.modules)
torch.optim.Adam([torch.zeros(1, requires_grad=True)]).step()
assert len(sys.modules) < before + 20
"""


def test_preloading_covers_the_private_modules_that_pytorchs_optimizers_import(machine):
    machine.start("--version", prelude=PRELOADED).expect(0)
