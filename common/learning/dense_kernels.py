"""Matrix products and the cross-entropy for small batches, where a call of PyTorch costs more.

A block at the edge of a matrix repeats the last row, so that no loop needs a special last pass.
"""

from typing import Any

import numpy as np
from numpy import float32 as f32

from ..arrays import Array
from ..compiling import kernel, step

_MATRIX = "float32[:, ::1]"


@step
def _four(first: int, count: int) -> Any:
    return first, min(first + 1, count - 1), min(first + 2, count - 1), min(first + 3, count - 1)


@kernel(f"({_MATRIX}, {_MATRIX}, float32[], {_MATRIX})", any_order=True)
def linear(inputs: Array, weight: Array, bias: Array, outputs: Array) -> None:
    """outputs = inputs · weightᵀ + bias, in blocks of four samples and two outputs."""
    for o in range(0, len(weight), 2):
        p = min(o + 1, len(weight) - 1)
        for first in range(0, len(inputs), 4):
            a, b, c, d = _four(first, len(inputs))
            ao = bo = co = do = ap = bp = cp = dp = f32(0)
            for i in range(weight.shape[1]):
                u, v = weight[o, i], weight[p, i]
                ao, ap = ao + inputs[a, i] * u, ap + inputs[a, i] * v
                bo, bp = bo + inputs[b, i] * u, bp + inputs[b, i] * v
                co, cp = co + inputs[c, i] * u, cp + inputs[c, i] * v
                do, dp = do + inputs[d, i] * u, dp + inputs[d, i] * v
            outputs[a, o], outputs[a, p] = ao + bias[o], ap + bias[p]
            outputs[b, o], outputs[b, p] = bo + bias[o], bp + bias[p]
            outputs[c, o], outputs[c, p] = co + bias[o], cp + bias[p]
            outputs[d, o], outputs[d, p] = do + bias[o], dp + bias[p]


@kernel(f"(float32[:, :], {_MATRIX}, {_MATRIX})", any_order=True)
def multiply(left: Array, right: Array, product: Array) -> None:
    """product = left · right. Zeros in `left`, which ReLU makes, are skipped."""
    used = np.empty(len(right) + 4, np.uint64)
    factors = np.empty(len(right) + 4, np.float32)
    for row in range(len(product)):
        count = 0
        for k in range(len(right)):
            used[count], factors[count] = k, left[row, k]
            count += left[row, k] != 0
        for k in range(count, count + 4):
            used[k], factors[k] = 0, 0
        for i in range(product.shape[1]):
            product[row, i] = 0
        for k in range(0, count, 4):
            a, b, c, d = used[k], used[k + 1], used[k + 2], used[k + 3]
            s, t, u, v = factors[k], factors[k + 1], factors[k + 2], factors[k + 3]
            for i in range(product.shape[1]):
                product[row, i] += (
                    s * right[a, i] + t * right[b, i] + u * right[c, i] + v * right[d, i]
                )


@kernel(f"({_MATRIX}, float32[!])")
def add_rows(matrix: Array, total: Array) -> None:
    for i in range(len(total)):
        total[i] = 0
    for row in range(len(matrix)):
        for i in range(len(total)):
            total[i] += matrix[row, i]


@kernel(f"({_MATRIX}, int64[], {_MATRIX})")
def cross_entropy(logits: Array, labels: Array, gradient: Array) -> float:
    """Return the mean loss, and write its gradient with respect to the logits."""
    (count, classes), loss = logits.shape, 0.0
    for n in range(count):
        if not 0 <= labels[n] < classes:
            raise IndexError("a label is not one of the model's classes")
        largest, total = logits[n, 0], f32(0)
        for k in range(classes):
            largest = max(largest, logits[n, k])
        for k in range(classes):
            gradient[n, k] = np.exp(logits[n, k] - largest)
            total += gradient[n, k]
        loss += np.log(total) - (logits[n, labels[n]] - largest)
        for k in range(classes):
            gradient[n, k] = (gradient[n, k] / total - f32(k == labels[n])) / f32(count)
    return float(loss / count)
