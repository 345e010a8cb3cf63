"""Time fadelink and its peers in turn on users' own models, with SGD and analog links.

    python3 -m venv .venv-peers && .venv-peers/bin/pip install . pfl
    .venv-peers/bin/python benchmarks/own_models.py MNIST_FOLDER [peers] [many] [long]

Prints Markdown tables of the seconds that a round takes.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from statistics import mean, median

import psutil

HERE = Path(__file__).parent.absolute()
# The model, M, τ, the batch size, and the number of rounds to time.
CASES = (
    ("logistic", 100, 1, 32, 50),
    ("logistic", 1000, 1, 32, 8),
    ("mlp", 100, 5, 10, 16),
    ("lenet", 50, 5, 32, 4),
    ("cnn", 10, 2, 64, 4),
)
REPEATS = 5


def command(root, out, model, devices, steps, batch, rounds, *more):
    settings = {
        "data.name": "mnist",
        "data.root": root,
        "data.test_samples": 10,
        "model.name": f"{HERE / 'models.py'}:{model}",
        "devices": devices,
        "rounds": rounds,
        "train.local_steps": steps,
        "train.batch_size": batch,
        "train.optimizer": "sgd",
        "train.lr": 0.01,
    }
    flags = [f"--set={key}={value}" for key, value in settings.items()]
    return [sys.executable, "-m", "fadelink", "run", *flags, "--out", out, *more]


def round_seconds(folder):
    lines = Path(folder, "metrics.jsonl").read_text().splitlines()
    return [json.loads(line)["seconds"] for line in lines]


def fadelink(root, case, *more):
    with tempfile.TemporaryDirectory() as out:
        subprocess.run(command(root, out, *case, *more), check=True, capture_output=True)
        return median(round_seconds(out)[1:])


def peer(root, case, script, *first):
    arguments = [sys.executable, HERE / script, *first, *map(str, case), root]
    output = subprocess.run(arguments, check=True, capture_output=True).stdout
    return median(json.loads(output.splitlines()[-1])[1:])


def row(*cells):
    texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("|", " | ".join(texts), "|", flush=True)


def peers(root):
    """The programs take turns, so that a slow minute of the machine affects all of them."""
    programs = {
        "default": lambda case: fadelink(root, case),
        "in-process": lambda case: fadelink(root, case, "--in-process"),
        "without kernels": lambda case: fadelink(root, case, "--set=train.kernels=false"),
        "loop": lambda case: peer(root, case, "loop_peer.py", "loop"),
        "pfl-research": lambda case: peer(root, case, "pfl_peer.py"),
        "stacked script": lambda case: peer(root, case, "loop_peer.py", "stacked"),
    }
    row("Model", "M, τ, batch", *programs, "load")
    row(*["---"] * (len(programs) + 3))
    for case in CASES:
        turns = [[run(case) for run in programs.values()] for _ in range(REPEATS)]
        times = map(median, zip(*turns, strict=True))
        row(case[0], ", ".join(map(str, case[1:4])), *times, os.getloadavg()[0])


def watch(arguments, memory=False):
    """Return the time at which each round's line was printed, and the peak memory in bytes."""
    run, times, peak = psutil.Popen(arguments, stdout=subprocess.PIPE), [], 0
    for line in run.stdout:
        if line.split()[0].isdigit():
            times.append(time.perf_counter())
            with suppress(psutil.Error):
                if memory and len(times) % 10 == 5:
                    peak = max(peak, sum(x.memory_full_info().pss for x in (run, *run.children())))
    assert run.wait() == 0
    return times, peak


def cost_of_population(root, devices):
    """100 devices train in each round. The batch is 6, because 10,000 shards have 6 samples."""
    with tempfile.TemporaryDirectory() as out:
        case, start = ("logistic", devices, 1, 6, 46), time.perf_counter()
        times, peak = watch(command(root, out, *case, "--set=scheduling.devices=100"), True)
        seconds = median(round_seconds(out)[1:]), (times[43] - times[3]) / 40
        return *seconds, peak / 1e9, time.perf_counter() - start


def many(root):
    row("M", "median round", "mean with checkpoints", "memory, GB", "whole run")
    row(*["---"] * 5)
    sizes = 100, 10_000
    turns = [[cost_of_population(root, devices) for devices in sizes] for _ in range(REPEATS)]
    for devices, runs in zip(sizes, zip(*turns, strict=True), strict=True):
        row(devices, *map(median, zip(*runs, strict=True)))


def long(root):
    """Milliseconds for each round, with its evaluation and its share of the checkpoints."""
    with tempfile.TemporaryDirectory() as out:
        times, _ = watch(command(root, out, "logistic", 1, 1, 1, 30_200, "--in-process"))
    row("Round", "ms")
    row("---", "---")
    for round in (300, 3000, 30_000):
        row(round, 1000 * mean(times[t] - times[t - 1] for t in range(round - 100, round + 100)))


if __name__ == "__main__":
    for part in sys.argv[2:] or ("peers", "many", "long"):
        {"peers": peers, "many": many, "long": long}[part](os.path.realpath(sys.argv[1]))
