import json
import random
import subprocess
import sys

import numpy as np
import pytest
import torch
from torch import nn

from fadelink.common.learning import optimizers
from fadelink.common.learning.data.pixels import scaled_pixels
from fadelink.common.learning.plain_model import is_plain

from harness import ROOT, released

NETS = f"{ROOT}/tests/harness/own/quick_nets.py"
SGD = {"train.optimizer": "sgd", "train.lr": 0.05, "train.local_steps": 3, "rounds": 2}


def assert_close(run, other):
    np.testing.assert_allclose(run.server.learner.theta, other.server.learner.theta, atol=2e-5)
    assert run.metrics[-1]["train_loss"] == pytest.approx(other.metrics[-1]["train_loss"], 1e-4)


def test_a_model_that_fails_with_channels_last_keeps_its_layout(emulate):
    settings = SGD | {"model.name": f"{NETS}:WithView"}
    run = emulate(settings | {"train.channels_last": True})
    assert run.model_file == emulate(settings).model_file
    assert "keeps its layout" in str(run.server.warnings)


def test_channels_last_changes_only_the_rounding(emulate):
    settings = SGD | {"model.name": f"{NETS}:Convolutions"}
    run = emulate(settings | {"train.channels_last": True})
    assert_close(run, emulate(settings))
    assert "channels_last" not in str(run.server.warnings)


@pytest.mark.parametrize("make", [optimizers.sgd, optimizers.adam, optimizers.adamw])
def test_fused_steps_equal_the_optimizers_own(make):
    results = []
    for wrap in (optimizers.FusedSteps, lambda optimizer: optimizer):
        torch.manual_seed(0)
        parameters = [torch.randn(37, requires_grad=True) for _ in range(2)]
        stepper = wrap(make(parameters, lr=0.1, weight_decay=0.1))
        for used in (1, 1, 2, 2, 1, 2):  # the second parameter does not always get a gradient
            stepper.zero_grad()
            torch.cat(parameters[:used]).sin().sum().backward()
            stepper.step()
        results.append(torch.cat(parameters))
    assert torch.equal(*results)


def test_pixels_are_scaled_as_pytorch_scales_them():
    pixels = np.arange(256, dtype=np.uint8).reshape(4, 8, 8, 1).transpose(0, 3, 1, 2)
    assert scaled_pixels(pixels).stride() == (64, 1, 8, 1)
    assert torch.equal(scaled_pixels(pixels), torch.from_numpy(pixels) / 255)


def test_a_model_with_any_code_of_the_users_is_not_plain():
    models = [nn.Sequential(nn.Linear(2, 2), nn.Dropout()) for _ in range(5)]
    models[1][0].register_forward_hook(print)
    models[2][0].weight.register_hook(print)
    models[3][0].forward = print
    models[4].append(type("Own", (nn.ReLU,), {})())
    assert [is_plain(model) for model in models] == [True, False, False, False, False]


def test_a_run_leaves_the_callers_generators_alone(emulate):
    def draws(run):
        random.seed(1), np.random.seed(1), torch.manual_seed(1)
        run(SGD | {"model.name": f"{NETS}:WithOtherGenerators"})
        return random.random(), np.random.rand(), torch.rand(1).item()

    assert draws(emulate) == draws(lambda _: None)


_HASHES = """
import json, pathlib, sys
from fadelink.cli.main import main
for number, settings in enumerate(json.loads(sys.argv[2])):
    out = pathlib.Path(sys.argv[1], str(number))
    flags = [f"--set={key}={value}" for key, value in settings.items()]
    given = sys.argv
    sys.argv = ["fadelink", "run", "--in-process", "--out", str(out), *flags]
    try:
        main()
    except SystemExit as end:
        assert not end.code
    sys.argv = given
"""


@pytest.mark.timeout(600)
def test_a_seed_gives_the_model_that_the_last_release_gave(tmp_path):
    small = {"devices": 4, "data.test_samples": 10, "rounds": 2, "train.local_steps": 2}
    cases = [
        small | SGD | {"model.name": f"{NETS}:plain_with_dropout", "scheduling.devices": 3},
        small | {"model.name": f"{NETS}:WithDropout", "downlink.scheme": "digital"},
        small | {"model.name": f"{NETS}:WithOtherGenerators", "train.optimizer": "adamw"},
        small | {"model.name": "small-cnn", "train.weight_decay": 0.01},
    ]
    hashes = []
    for name, prelude in (("old", released.prelude(released.SECOND)), ("new", "")):
        command = [sys.executable, "-c", prelude + _HASHES, tmp_path / name, json.dumps(cases)]
        subprocess.run(command, check=True, cwd=tmp_path)
        paths = sorted(tmp_path.glob(f"{name}/*/summary.json"))
        hashes.append([json.loads(path.read_text())["model_sha256"] for path in paths])
    assert hashes[0] == hashes[1] and len(set(hashes[0])) == len(cases)
