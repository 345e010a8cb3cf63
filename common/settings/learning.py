"""The settings of the data, the model and its training."""

import difflib
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    Strict,
    model_validator,
)

from .built_in import DATA_SETS, MODELS, OPTIMIZERS, SPLITS
from .fields import (
    Added,
    Count,
    IgnoreCase,
    OptionTable,
    Positive,
    Real,
    Schedule,
    Section,
    Whole,
    named,
    value_at,
)

LEARNING_2, LEARNING_3 = "learning-2", "learning-3"
ALGORITHM = "algorithm"
_NEW = Added(LEARNING_2)
Momentum = Annotated[Real, Field(ge=0, lt=1)]


def _model_name(name: str) -> str:
    # Any other simple name may be a torchvision model. That is checked when the model is built.
    if name.isidentifier() and not difflib.get_close_matches(name, MODELS):
        return name
    return named(MODELS, "FILE.py:FACTORY")(name)


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


class Data(Section):
    name: Annotated[
        str, IgnoreCase, AfterValidator(named(DATA_SETS, "FILE.npz", "FILE.py:FACTORY"))
    ] = "mnist-sample"
    root: str | None = None
    inputs: Annotated[Literal["auto", "images", "as-is"], IgnoreCase, _NEW] = "auto"
    task: Annotated[Literal["auto", "classification", "regression"], IgnoreCase, _NEW] = "auto"
    split: Annotated[str, IgnoreCase, AfterValidator(named(SPLITS, "FILE.py:FUNCTION"))] = "iid"
    collate: Annotated[
        Annotated[str, IgnoreCase, AfterValidator(named((), "FILE.py:FUNCTION"))] | None,
        Added(ALGORITHM),
    ] = None
    concentration: Positive = 0.5
    test_samples: Count | None = None

    @property
    def natural(self) -> bool:
        return self.split == "natural"


class Model(Section):
    name: Annotated[str, IgnoreCase, AfterValidator(_model_name)] = "small-cnn"
    dropout: Annotated[Real, Field(ge=0, lt=1)] = 0.2
    local: Annotated[list[str], BeforeValidator(_as_list), Added(ALGORITHM)] = Field(
        default_factory=list
    )


class AlgorithmConfig(Section):
    name: Annotated[str, IgnoreCase, AfterValidator(named(["fedavg"], "FILE.py:CLASS"))] = "fedavg"
    options: OptionTable = Field(default_factory=dict)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.options and self.name == "fedavg":
            raise ValueError("options are for your own algorithm; set algorithm.name as well")
        return self


class Train(Section):
    local_steps: Schedule[Count] = 10
    local_epochs: Annotated[Schedule[Count] | None, _NEW] = None
    batch_size: Count = 64
    optimizer: Annotated[str, IgnoreCase, AfterValidator(named(OPTIMIZERS, "FILE.py:NAME"))] = (
        "adam"
    )
    loss: Annotated[str, IgnoreCase, AfterValidator(named(["auto"], "FILE.py:NAME")), _NEW] = "auto"
    momentum: Annotated[Momentum, _NEW] = 0.0
    proximal: Annotated[Real, Field(ge=0), _NEW] = 0.0
    clip_norm: Annotated[Positive | None, Added(ALGORITHM)] = None
    lr: Schedule[Positive] = 1e-3
    lr_decay: Annotated[Real, Field(ge=0)] = 0.0
    weight_decay: Annotated[Real, Field(ge=0)] = 0.0
    keep_optimizer: Annotated[bool, Strict()] = True
    precision: Annotated[Literal["float32", "bfloat16"], IgnoreCase] = "float32"
    device: Annotated[str, IgnoreCase, Field(pattern=r"^(cpu|mps|cuda(:\d+)?)$")] = "cpu"
    threads: Annotated[Whole, Field(ge=1, le=256)] = 1
    kernels: Annotated[bool, Strict(), Added(None)] = True
    channels_last: Annotated[bool, Strict(), Added(LEARNING_3)] = False

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.momentum and self.optimizer in ("adam", "adamw"):
            raise ValueError(
                f"{self.optimizer} has a momentum of its own; "
                'remove train.momentum, or set train.optimizer = "sgd"'
            )
        return self

    def lr_at(self, round: int) -> float:
        """η(t) = η / (1 + decay · t), where t = 0 in round 1."""
        return value_at(self.lr, round) / (1 + self.lr_decay * (round - 1))


class ServerStep(Section):
    """How the server applies the mean update. The optimizer sets the default of the others."""

    optimizer: Annotated[Literal["sgd", "adam"], IgnoreCase] = "sgd"
    lr: Schedule[Positive] | None = None
    momentum: Momentum | None = None
