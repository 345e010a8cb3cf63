"""Models as users write them. Our kernels can train those in `TRANSLATED`, and no others."""

import random

import torch
import torch.nn.functional as F
from torch import nn


def dense(*layers, width=13):
    """In one process, the server's model and the devices' model share the `layers`."""
    return lambda shape, classes: nn.Sequential(
        nn.Flatten(), nn.Linear(784, width), *layers, nn.Linear(width, classes)
    )


def convolutional(make_layers):
    return lambda shape, classes: nn.Sequential(
        *make_layers(), nn.Flatten(), nn.LazyLinear(classes)
    )


def stage(inputs, outputs, pooling=(2,), **options):
    return nn.Conv2d(inputs, outputs, 5, **options), nn.ReLU(True), nn.MaxPool2d(*pooling)


def logistic(shape, classes):
    return nn.Sequential(nn.Flatten(), nn.Linear(784, classes, bias=False))


mlp = dense(nn.ReLU(inplace=True), nn.Dropout(0.3))
smooth = dense(nn.Tanh(), nn.Identity(), nn.Sigmoid())
paper_cnn = convolutional(lambda: (*stage(1, 32, padding=2), *stage(32, 4, padding=2)))
odd_sizes = convolutional(lambda: (*stage(1, 3, padding=1), *stage(3, 2), nn.Conv2d(2, 2, 3)))


class Perceptron(nn.Module):
    def __init__(self, shape, classes):
        super().__init__()
        self.rate = 0.2
        self.layers = nn.ModuleList([nn.Linear(784, 9), nn.Linear(9, 7)])
        self.output = nn.Linear(7, classes)

    def forward(self, x):
        x = x.view(x.shape[0], -1)
        for layer in self.layers:
            x = F.dropout(torch.tanh(layer(x)), self.rate, training=self.training)
        return F.log_softmax(self.output(x), dim=1)


class LeNet(nn.Module):
    def __init__(self, shape, classes):
        super().__init__()
        self.first, self.second = nn.Conv2d(1, 4, 5), nn.Conv2d(4, 6, 5)
        self.drop, self.output = nn.Dropout2d(), nn.Linear(96, classes)

    def forward(self, x):
        x = F.relu(F.max_pool2d(self.first(x), 2))
        x = self.drop(F.max_pool2d(self.second(x).relu(), (2, 2)))
        return self.output(F.dropout(x.view(-1, 96), 0.1, self.training))


TRANSLATED = "logistic", "mlp", "smooth", "paper_cnn", "odd_sizes", "Perceptron", "LeNet"


def with_forward(forward):
    def __init__(self, shape, classes):
        nn.Module.__init__(self)
        self.hidden, self.output, self.calls = nn.Linear(784, 8), nn.Linear(8, classes), 0
        self.again = nn.Linear(8, 8)

    return type("Net", (nn.Module,), {"__init__": __init__, "forward": forward})


@with_forward
def counts_calls(self, x):
    self.calls += 1
    return self.output(F.dropout(self.hidden(x.flatten(1)), 1 / (1 + self.calls)))


@with_forward
def draws_in_python(self, x):
    return self.output(F.dropout(self.hidden(x.flatten(1)), random.random() / 2))


@with_forward
def has_a_branch(self, x):
    x = self.hidden(x.flatten(1))
    return self.output(x.relu() if x.size(0) < 100 else x)


@with_forward
def residual(self, x):
    x = self.hidden(x.flatten(1))
    return self.output(x + self.again(x))


@with_forward
def tied(self, x):
    return self.output(self.again(self.again(self.hidden(x.flatten(1)))))


@with_forward
def depends_on_batch_size(self, x):
    return self.output(F.dropout(self.hidden(x.flatten(1)), 1 / x.size(0) / 2))


def frozen(shape, classes):
    model = mlp(shape, classes)
    model[1].requires_grad_(False)
    return model


def hooked(shape, classes):
    model = logistic(shape, classes)
    model[1].register_forward_hook(lambda layer, inputs, outputs: outputs)
    return model


normalized = dense(nn.BatchNorm1d(13))
softmax_over_batch = dense(nn.LogSoftmax(dim=0))
too_large = dense(width=1000)
strided = convolutional(lambda: stage(1, 3, stride=2))
overlapping_pools = convolutional(lambda: stage(1, 3, pooling=(2, 1)))
reflected = convolutional(lambda: stage(1, 3, padding=2, padding_mode="reflect"))
dropout_on_maps = convolutional(lambda: (*stage(1, 3), nn.Dropout()))

NOT_TRANSLATED = (
    *("counts_calls", "draws_in_python", "has_a_branch", "residual", "tied", "frozen", "hooked"),
    *("depends_on_batch_size", "normalized", "softmax_over_batch", "too_large", "strided"),
    *("overlapping_pools", "reflected", "dropout_on_maps"),
)
