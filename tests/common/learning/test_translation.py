"""Our kernels train a user's plain model as PyTorch does, and leave other models alone."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from torch.nn import functional

from fadelink.common.learning import dense_kernels
from fadelink.common.learning.translation import translate
from fadelink.lab.launch.preflight import load_experiment

from harness import ROOT, Emulation, config, flags, released, summary
from harness.own import named, plain_nets, source

SGD = {"train.optimizer": "sgd", "train.lr": 0.05}


def model(name):
    return {"model.name": named(f"plain_nets:{name}")}


@pytest.mark.parametrize("seed", range(20))
def test_the_matrix_products_equal_numpys(seed):
    rng = np.random.default_rng(seed)
    rows, inner, columns = rng.integers(1, 70, 3)
    left, right = (rng.standard_normal((n, inner), np.float32) for n in (rows, columns))
    left *= rng.random(left.shape) < 0.6
    bias, found = np.ones(columns, np.float32), np.full((rows, columns), np.nan, np.float32)
    dense_kernels.linear(left, right, bias, found)
    np.testing.assert_allclose(found, left @ right.T + 1, atol=1e-4)
    dense_kernels.multiply(np.asfortranarray(left), right.T.copy(), found)
    np.testing.assert_allclose(found, left @ right.T, atol=1e-4)


def test_the_cross_entropy_takes_large_logits_and_refuses_unknown_labels():
    logits = np.float32([[1000, 0, -1000], [0, 0, 0]])
    loss = dense_kernels.cross_entropy(logits, np.array([2, 0]), gradient := np.empty_like(logits))
    assert loss == pytest.approx((2000 + np.log(3)) / 2)
    np.testing.assert_allclose(2 * gradient, [[1, 0, -1], [-2 / 3, 1 / 3, 1 / 3]], atol=1e-6)
    with pytest.raises(IndexError):
        dense_kernels.cross_entropy(logits, np.array([3, 0]), gradient)


@pytest.mark.parametrize("name", plain_nets.TRANSLATED)
def test_the_loss_the_gradients_and_the_draws_are_pytorchs(name):
    experiment = load_experiment(config(model(name)))
    assert experiment.facts()["kernels"]
    network, samples = experiment.model, experiment.test
    ours = translate(network, samples, 16)

    def pytorchs(inputs, labels):
        (loss := functional.cross_entropy(network.train()(inputs), labels)).backward()
        return loss.detach()

    for size in (1, 5, 18):
        inputs, labels = samples.batch(np.arange(size))
        inputs += torch.rand(inputs.shape, generator=torch.manual_seed(0))  # no ties in pooling
        results = []
        for backward in (ours, pytorchs):
            network.zero_grad(), torch.manual_seed(size)
            loss = backward(inputs, labels)
            results.append([loss, torch.rand(1), *(x.grad.clone() for x in network.parameters())])
        torch.testing.assert_close(*results, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("name", plain_nets.NOT_TRANSLATED)
def test_other_models_are_left_to_pytorch(name):
    assert "kernels" not in load_experiment(config(model(name))).facts()


@pytest.mark.parametrize(
    "changes",
    [
        {"train.kernels": False},
        {"train.precision": "bfloat16"},
        {"model.local": "1.*"},
        {"algorithm.name": f"{ROOT}/examples/ditto.py:Ditto"},
        {"model.name": "linear"},
    ],
    ids=str,
)
def test_other_runs_are_left_to_pytorch(changes):
    assert "kernels" not in load_experiment(config(model("mlp") | changes)).facts()


def assert_same_run(emulate, settings, data=None):
    ours, pytorchs = (emulate(settings | {"train.kernels": x}, data) for x in (True, False))
    assert (
        ours.summary["kernels"] and ours.experiment.device_needs == pytorchs.experiment.device_needs
    )
    assert ours.model_file != pytorchs.model_file
    np.testing.assert_allclose(ours.thetas[-1], pytorchs.thetas[-1], atol=1e-4)
    assert ours.metrics[-1]["train_loss"] == pytest.approx(pytorchs.metrics[-1]["train_loss"], 1e-4)


@pytest.mark.parametrize(
    "settings",
    [
        model("mlp") | SGD | {"train.momentum": 0.5, "train.weight_decay": 0.1},
        model("smooth") | SGD | {"train.proximal": 1.0, "train.clip_norm": 0.1},
        model("Perceptron") | {"train.local_epochs": 1, "train.batch_size": 300},
        model("odd_sizes") | SGD | {"train.channels_last": True},
    ],
)
def test_a_run_differs_from_pytorchs_only_by_rounding(emulate, settings):
    assert_same_run(emulate, settings)


def test_a_regression_differs_from_pytorchs_only_by_rounding(emulate):
    inputs = np.random.default_rng(0).standard_normal((300, 784), np.float32)
    part = inputs, inputs[:, :2] * 0.5
    settings = model("smooth") | SGD | {"data.name": "<object>:data"}
    assert_same_run(emulate, settings, source((part, part)))


def test_an_update_with_nan_is_noticed():
    experiment = load_experiment(config(model("mlp")))
    inputs, labels = experiment.test.batch(np.arange(4))
    inputs[1, 0, 0, 0] = torch.nan
    assert translate(experiment.model, experiment.test, 4)(inputs, labels).isnan()
    assert all(x.grad.isnan().any() for x in experiment.model.parameters())


def test_the_result_does_not_depend_on_the_processes(machine, emulate):
    settings = model("Perceptron")
    machine.run(settings, "--processes=2").expect(0, "trained with fadelink's kernels")
    assert summary(machine.out)["model_sha256"] == emulate(settings).summary["model_sha256"]


def test_a_resumed_run_keeps_its_arithmetic(tmp_path, emulate):
    settings, old, new = model("mlp"), tmp_path / "old", tmp_path / "new"
    code = released.prelude(released.SECOND) + "from fadelink.cli.main import main; main()"
    arguments = "run", "--in-process", f"--out={old}", *flags(settings | {"rounds": 1})
    subprocess.run([sys.executable, "-c", code, *arguments], check=True, cwd=tmp_path)
    Emulation(new, settings | {"rounds": 1})
    for folder, kernels in ((old, False), (new, True)):
        uninterrupted = emulate(settings | {"train.kernels": kernels})
        assert Emulation(folder, settings, resume=True).model_file == uninterrupted.model_file
