"""Local training: give the algorithm a model, batches, the loss and the optimizer."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..algorithms.interface import Algorithm
from ..algorithms.loading import make_algorithm, runs_at_devices
from ..algorithms.turns import Batch, DeviceTurn
from ..arrays import Array, Vector
from ..settings.built_in import OPTIMIZERS
from ..settings.learning import Train
from ..settings.schema import Config
from ..settings.view import Settings, whole_table
from ..streams import stream
from ..turn import replace_contents, snapshot
from . import optimizer_state
from .batches import Batches
from .borrowed_model import only_values_change
from .data.dataset import Samples
from .models import Cnn
from .objective import Objective, forward
from .optimizers import FusedSteps
from .plain_model import is_plain
from .seeding import generators_restored, import_seeded, seed_generators, seeded
from .torch_state import threads
from .translation import Backward
from .weights import Weights

# On a CPU the built-in CNNs take a large batch in pieces, to bound their memory. With the built-in
# loss the gradient is the same. Other models get the whole batch, since BatchNorm needs it.
MICRO_BATCH = 256


def algorithm_for(config: Config, settings: Settings, weights: Weights) -> Algorithm:
    name = config.algorithm.name
    found = Algorithm if name == "fedavg" else import_seeded(name)
    with seeded(stream(config.seed, "algorithm")):
        return make_algorithm(found, config, settings, weights.theta.size, weights.theta.tensors)


class Trainer:
    """One device's shard and optimizer. The devices of one process share the model."""

    def __init__(
        self,
        model: nn.Module,
        weights: Weights,
        settings: Train,
        data: Samples,
        shard: Array,
        algorithm: Algorithm | None = None,
        restore_generators: bool = True,
        translated: Backward | None = None,
    ) -> None:
        """Training seeds the global generators. To restore them takes as long as a small step.

        If the model is `translated`, our kernels compute its gradients.
        """
        self._translated = translated
        self._restoring = generators_restored if restore_generators else nullcontext
        self.model, self.weights, self.settings = model, weights, settings
        self.data, self.shard = data, shard
        self.algorithm = algorithm or Algorithm()
        self.parameters = weights.trainable
        self.local = weights.local.initial
        """This device's values of the entries that `model.local` names."""
        self.own_algorithm = runs_at_devices(self.algorithm)
        self._losses: list[Tensor] = []
        self.objective = Objective(data.format, settings.loss, settings.device)
        self._make_optimizer = import_seeded(settings.optimizer, OPTIMIZERS)
        built_in = type(model) is Cnn and self.objective.user_loss is None
        self._in_pieces = built_in and weights.theta.on_cpu
        self._built_in_steps = settings.optimizer in OPTIMIZERS and not self.own_algorithm
        self.no_user_code = (
            self._built_in_steps
            and self.objective.user_loss is None
            and not data.redraw
            and (built_in or translated is not None or is_plain(model))
        )
        self._layers = list(model.modules()) if self.no_user_code else []
        self.saw_sparse_gradient = False
        self.forget()

    def forget(self) -> None:
        """Start with a new optimizer."""
        settings = self.settings
        self._lr = settings.lr_at(1)
        options = {"weight_decay": settings.weight_decay, "momentum": settings.momentum}
        self.optimizer = self._make_optimizer(
            list(self.parameters), lr=self._lr, **{name: x for name, x in options.items() if x}
        )
        if not (hasattr(self.optimizer, "step") and hasattr(self.optimizer, "zero_grad")):
            raise TypeError(
                f"train.optimizer returned {self.optimizer!r:.40}; it should return an optimizer, "
                "with step() and zero_grad()"
            )
        if settings.device == "cpu":  # this check starts any accelerator; `mps` cannot be hidden
            for name in ("accelerator", "cuda"):
                vars(self.optimizer)[f"_{name}_graph_capture_health_check"] = lambda: None
        fused = self._built_in_steps and FusedSteps.can_replace(self.optimizer)
        self._stepper: Any = FusedSteps(self.optimizer) if fused else self.optimizer

    @property
    def param_groups(self) -> list[dict[str, Any]]:
        """The optimizer's groups that have a learning rate. A user's wrapper may show none."""
        return [x for x in getattr(self.optimizer, "param_groups", ()) if x.get("lr") is not None]

    def train(
        self, start: Vector, steps: int, lr: float, rng: np.random.Generator, round: int = 1
    ) -> Vector:
        """Return Δθ_m. This is for checks and benchmarks, which have no run around them."""
        config = Settings(whole_table(Config(train=self.settings)))
        fields = {"round": round, "rng": rng, "memory": {}, "config": config}
        fields |= {"device": 0, "samples": len(self.shard)}
        return self.run_algorithm(start, steps, lr, rng, fields)[0]

    def run_algorithm(
        self, start: Vector, steps: int, lr: float, rng: np.random.Generator, fields: dict[str, Any]
    ) -> tuple[Vector, Any]:
        """Train from `start`. Return Δθ_m, and what the algorithm returned."""
        theta = self.weights.theta
        if not self.settings.keep_optimizer:
            self.forget()

        def train(turn: DeviceTurn) -> Any:
            batches = Batches(
                self.data,
                self.shard,
                self.settings,
                steps,
                turn.round,
                rng,
                self._repeats_single_sample,
            )
            returned = self.algorithm.train(self.model, batches, turn)
            if self._losses and "train_loss" not in turn._logged:
                turn.log("train_loss", sum(x.item() for x in self._losses) / len(self._losses))
            return returned

        returned = self.lend_model(start, lr, rng, fields, train)
        self.local = self.weights.local.read()
        update = theta.read(np.float64 if theta.wide else np.float32)
        with np.errstate(all="ignore"):
            update -= start
            return update.astype(np.float32, copy=False), returned

    def lend_model(
        self,
        theta: Vector,
        lr: float,
        rng: np.random.Generator,
        fields: dict[str, Any],
        use: Callable[[DeviceTurn], Any],
    ) -> Any:
        """Load θ and this device's local entries into the model, and call `use` with a turn."""
        self.weights.theta.write(theta)
        self.weights.local.write(self.local)
        self._scale_lr(lr)
        if not (self.no_user_code and all(x.training for x in self._layers)):
            self.model.train()
        self._losses = []
        turn = DeviceTurn(
            **fields,
            lr=lr,
            optimizer=self._stepper,
            loss=self._loss,
            backward=self._backward,
            shard=self._whole_shard,
            parameters=list(self.weights.theta.tensors),
        )
        guard = (
            only_values_change(self.model, self.weights) if self.own_algorithm else nullcontext()
        )
        with threads(self.settings.threads), self._restoring(), guard:
            seed_generators(rng, self.settings.device, only_torch=self.no_user_code)
            returned = use(turn)
            if self.own_algorithm:  # these may refer to tensors that the next device overwrites
                returned = snapshot(returned) if isinstance(returned, dict) else returned
                for memory in (turn.memory, turn.node_memory):
                    replace_contents(memory, snapshot(memory))
        for parameter in self.parameters:  # the next device must not see these gradients
            parameter.grad = None
        return returned

    def _scale_lr(self, lr: float) -> None:
        """Follow a change of `train.lr` by its ratio, so an optimizer's own schedule is kept."""
        if lr != self._lr:
            for group in self.param_groups:
                group["lr"] = lr * (group["lr"] / self._lr)
            self._lr = lr

    def _whole_shard(self, batch_size: int | None = None) -> Iterator[Batch]:
        size = batch_size or self.settings.batch_size
        for rows in np.split(self.shard, range(size, len(self.shard), size)):
            yield self.data.batch(rows, self.settings.device)

    def _repeats_single_sample(self) -> bool:
        """BatchNorm needs two samples. A copy changes the gradient only if the loss is a sum."""
        return not self.objective.is_sum or any(
            isinstance(layer, nn.modules.batchnorm._BatchNorm) for layer in self.model.modules()
        )

    def _loss(self, outputs: Any, targets: Tensor) -> Tensor:
        loss = self.objective.loss(outputs, targets)
        self._losses.append(loss.detach())
        return loss

    def _backward(self, model: nn.Module, inputs: Any, targets: Tensor) -> Tensor:
        if self._translated:
            self._losses.append(self._translated(inputs, targets))
            return self._losses[-1]
        size, bfloat16 = len(targets), self.settings.precision == "bfloat16"
        count = -(-size // MICRO_BATCH) if self._in_pieces and model is self.model else 1
        pieces = [(inputs, targets)]
        if count > 1:
            pieces = list(zip(inputs.tensor_split(count), targets.tensor_split(count), strict=True))
        losses = []
        for some_inputs, some_targets in pieces:
            with torch.autocast(targets.device.type, torch.bfloat16) if bfloat16 else nullcontext():
                outputs = forward(model, some_inputs)
                if count == 1:
                    loss = self.objective.loss(outputs, targets)
                else:
                    loss = self.objective.built_in_sum(outputs, some_targets)[0] / size
            loss.backward()
            losses.append(loss.detach())
        self._make_gradients_dense()
        self._losses.append(sum(losses[1:], losses[0]))
        return self._losses[-1]

    def _make_gradients_dense(self) -> None:
        for parameter in self.parameters:
            if parameter.grad is not None and parameter.grad.is_sparse:
                self.saw_sparse_gradient = True
                if not isinstance(self.optimizer, torch.optim.SparseAdam):
                    # A fused step needs the gradient in the memory layout of its parameter.
                    parameter.grad = torch.empty_like(parameter).copy_(parameter.grad.to_dense())

    def state(self) -> dict[str, Any]:
        """The optimizer's state, for a checkpoint."""
        if self.settings.optimizer in OPTIMIZERS:
            return optimizer_state.read_flat(self.optimizer, self.parameters)
        tree = optimizer_state.Reader(self.parameters).read(self.optimizer)
        return {"tree": tree, "lr": self._lr}

    def restore(self, state: dict[str, Any]) -> None:
        """Call this on a new trainer."""
        if "tree" in state:
            optimizer_state.write_tree(self.optimizer, state["tree"], self.parameters)
            self._lr = state["lr"]
            return
        # An older checkpoint holds the groups' rates of its round. `_scale_lr` needs round 1's.
        rates = [(group, group["lr"]) for group in self.param_groups]
        optimizer_state.write_flat(self.optimizer, self.parameters, state)
        for group, rate in rates:
            group["lr"] = rate
