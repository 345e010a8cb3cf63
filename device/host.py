"""What the devices of one process share: the command line's options, the data and the model."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..common.algorithms.loading import AttributeWatch
from ..common.algorithms.vectors import Layout
from ..common.arrays import Array
from ..common.errors import ConfigError
from ..common.learning.channels_last import use_channels_last
from ..common.learning.data.dataset import Dataset, Samples, read
from ..common.learning.data.sources import RowsError, Source, load_source
from ..common.learning.data.splits import hold_out, split
from ..common.learning.detect_format import model_for
from ..common.learning.model_check import rows_to_check
from ..common.learning.torch_state import hide_gpus, prepare_device, threads
from ..common.learning.trainer import Trainer, algorithm_for
from ..common.learning.training_check import check_training
from ..common.learning.translation import translate
from ..common.learning.user_metrics import UserMetrics
from ..common.learning.weights import Weights
from ..common.protocol.messages import Evaluate, Plan, Welcome
from ..common.radio.schemes import make_schemes
from ..common.settings.data_format import DataFormat
from ..common.settings.evaluation import Evaluation
from ..common.settings.fields import file_of
from ..common.settings.schema import Config
from ..common.settings.userfiles import with_paths
from ..common.settings.view import Settings, whole_table
from ..common.storage import digest
from ..common.streams import stream

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Options:
    """This machine's options. Nothing that the server sends can change them."""

    state_dir: Path
    data_root: Path | None = None
    allowed: Sequence[Path] = ()
    private: Source | None = None
    """The device's own data, in place of a shard of the common set."""
    common: Dataset | None = None
    """The common set, if the launcher has it in memory already."""


def load_private(name: str, root: Path | None) -> Source:
    """Load a device's own data before it joins, so that a mistake shows at once."""
    try:
        return load_source(name, root)
    except RowsError as error:
        log.warning("%s. This device can join only a run that sets data.collate", error)
        return Source(name, None, None)


def _has_own_radio(config: Config) -> bool:
    """Whether code of the user's runs between two trainings, and may use the global generators."""
    links = config.downlink, config.uplink
    names = [name for link in links for name in (link.scheme, link.fading, link.packet_loss)]
    return any(name and file_of(name) for name in names)


class Host:
    def __init__(self, options: Options) -> None:
        self.options = options
        self.plan: Plan | None = None
        self.last_notice = ""
        self._warnings: list[str] = []
        self.last_evaluate: Evaluate | None = None
        """The devices of this process share one copy of the last model that they tested."""
        self.private_digest: str | None = None
        """The digest of the device's own data. None for common data, or data drawn at random."""

    def set_up(self, welcome: Welcome) -> None:
        """Load the data and build the model, once. Raise `ConfigError` if they do not fit."""
        plan, options = welcome.plan, self.options
        if self.plan == plan:
            return
        keys = ["model.name", "downlink.scheme", "uplink.scheme", "train.optimizer", "train.loss"]
        keys += ["algorithm.name", "data.collate"]
        keys += [] if options.private else ["data.name", "data.split"]
        config = plan.config
        if plan.scoring:
            keys += ["evaluation.metrics"]
            evaluation = Evaluation(metrics=plan.scoring.metrics, held_out=plan.scoring.held_out)
            config = config.model_copy(update={"evaluation": evaluation})
        self.config = config = with_paths(config, options.allowed, keys)
        hide_gpus(config.train.device)
        prepare_device(config.train.device)
        self._settings, self._radio_may_draw = config.train, _has_own_radio(config)
        data_format = plan.reading or DataFormat(regression=plan.regression, classes=plan.classes)
        self.data, self.shards, self.data_digest = self._load_data(config, welcome, data_format)
        self._build(config, plan, data_format)
        if config.train.device != "cpu":  # the server cannot check training on a GPU
            rows = rows_to_check(self.data)
            for text in check_training(config, self.model, self.weights, self.data, rows).warnings:
                log.warning(text)
            self._build(config, plan, data_format)
        other_frozen = plan.frozen_digest and self.weights.frozen.digest() != plan.frozen_digest
        if self.weights.layout_digest != plan.layout_digest or other_frozen:
            raise ConfigError(
                f"{config.model.name} builds a different model here than at the server; "
                "use the same file and the same library versions"
            )
        if welcome.frozen is not None:
            self.weights.frozen.write(welcome.frozen)
        self.settings = Settings(plan.settings or whole_table(plan.config))
        self.algorithm = algorithm_for(config, self.settings, self.weights)
        self.layouts = Layout(self.algorithm, "downlink"), Layout(self.algorithm, "uplink")
        self.watch = AttributeWatch(self.algorithm)
        own = config.algorithm.name != "fedavg"
        self.training_name = f"{config.algorithm.name}: train" if own else "training"
        sizes = self.layouts[0].size, self.layouts[1].size
        if sizes != (plan.downlink.size or plan.size, plan.uplink.size or plan.size):
            raise ConfigError(
                f"{config.algorithm.name} sends other vectors here than at the server; "
                "use the same file"
            )
        self.downlink, self.uplink = make_schemes(config, sizes, self.settings)
        self.metrics = None
        if plan.scoring and (reference := config.evaluation.metrics):
            self.metrics = UserMetrics(reference, plan.scoring.target_shape, config.train.device)
        self.plan = plan

    def _build(self, config: Config, plan: Plan, data_format: DataFormat) -> None:
        with threads(1):
            self.model = model_for(config, tuple(plan.input_shape), data_format, self.data).to(
                config.train.device
            )
            if config.train.channels_last:
                warning = use_channels_last(self.model, self.data, config.train.device)
                self._warnings = [warning] if warning else []
            self._translated = None
            if data_format.kernels:
                self._translated = translate(self.model, self.data, config.train.batch_size)
        self.weights = Weights(self.model, data_format.halves, config.model.local)

    def warnings(self) -> list[str]:
        """For the next upload. The server shows each different text once."""
        return [*self._warnings, *self.watch.warnings()]

    def trainer(self, device: int) -> Trainer:
        shard = self._training_and_held_out(device)[0]
        return Trainer(
            self.model,
            self.weights,
            self._settings,
            self.data,
            shard,
            self.algorithm,
            self._radio_may_draw,
            self._translated,
        )

    def _training_and_held_out(self, device: int) -> tuple[Array, Array]:
        shard = self.shards[0 if self.options.private else device]
        return hold_out(shard, self.config.evaluation.held_out, self.config.seed, device)

    def test_samples(self, device: int) -> Samples | None:
        """The samples on which the device evaluates its model, if it has any."""
        config, test, parts = self.config, self._test, self._test_shards
        if config.evaluation.held_out:
            return self.data.subset(self._training_and_held_out(device)[1])
        if test is None or self.options.private:
            return test
        if config.data.natural and parts and len(parts) == config.devices:
            return test.subset(parts[device])
        return test.first(config.data.test_samples) if config.model.local else None

    def _source(self, config: Config, device: int, data_format: DataFormat) -> Source:
        private, root, data = self.options.private, self.options.data_root, config.data
        if private is None:
            rng = stream(config.seed, "data")
            source = load_source(
                data.name, root, natural=data.natural, collate=data.collate, rng=rng
            )
            return source.for_format(data_format)
        if private.random or data.collate or not private.parts:
            # Load it again, now that the run's settings and the device's id are known.
            rng = stream(config.seed, "own data", 0, device)
            private = load_source(private.name, root, collate=data.collate, rng=rng)
        return private.for_format(data_format)

    def _load_data(
        self, config: Config, welcome: Welcome, data_format: DataFormat
    ) -> tuple[Samples, list[Array], str | None]:
        options, plan = self.options, welcome.plan
        tests = bool(plan.scoring and not plan.scoring.held_out)
        source = None if options.common else self._source(config, welcome.device, data_format)
        if source and source.train and options.private and not tests:
            source = replace(source, test=None)
        data = read(source, data_format) if source else options.common
        assert data is not None
        self._test, self._test_shards = (data.test, data.test_shards) if tests else (None, None)
        train = data.part("train")
        log.info(
            "data: %s (%d training samples): %s; %s", data.source, len(train), *data.description
        )
        if list(train.shape) != plan.input_shape and not data_format.collated:
            raise ConfigError(
                f"{data.source} has inputs of shape {train.shape}, which do not match "
                f"the run's inputs of shape {tuple(plan.input_shape)}; reshape them"
            )
        width, is_complex = train.targets[0].size, train.targets.dtype.kind == "c"
        padded = data_format.collated and not train.has_all_targets
        if plan.regression and plan.classes not in (width, width << is_complex) and not padded:
            raise ConfigError(
                f"{data.source} has {width} values in a target, but the run's data has "
                f"{plan.classes}; give this device targets of that size"
            )
        if options.private:
            self.private_digest = None if source and source.random else train.digest()
            return train, [np.arange(len(train))], None
        previewed = data_format.preview_digests or {}
        other_test = (
            data.test and "test" not in previewed and data.test.digest() != plan.test_digest
        )
        if other_test or (source and source.changed_part(data_format)):
            raise ConfigError(
                f"{data.source} does not match the server's {plan.config.data.name}; give both "
                "the same files, or pass this device's own data with --data"
            )
        shards = split(data, config)
        if "train" in previewed:  # checked above; a released device sends the digest of all rows
            return train, shards, None
        return train, shards, digest([train.inputs, train.targets, *shards])
