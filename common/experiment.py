"""From settings to the things that a run is made of: data, a model, schemes and the plan."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from torch import nn

from .algorithms.interface import Algorithm
from .algorithms.loading import overrides, runs_at_devices, unused_settings
from .algorithms.vectors import Layout
from .arrays import Array
from .errors import ConfigError, describe
from .learning.data.dataset import Dataset, Samples
from .learning.data.sources import Source, load_source
from .learning.detect_format import detect_format
from .learning.model_check import ModelCheck
from .learning.torch_state import threads
from .learning.trainer import algorithm_for
from .learning.translation import can_use_kernels
from .learning.user_metrics import UserMetrics
from .learning.weights import Weights
from .protocol import features
from .protocol.messages import ClockPlan, LinkPlan, Plan, Scoring
from .protocol.plan_size import check_plan_size
from .protocol.wire import MAX_FRAME_BYTES
from .radio.recording import is_recording, open_recording
from .radio.schemes import check_service, check_stored_gains, decides, make_schemes, unused_hooks
from .radio.schemes.interface import Downlink, Uplink
from .radio.units import LINKS, RecordedLosses, normalised
from .settings.data_format import DataFormat
from .settings.fields import file_of
from .settings.learning import ALGORITHM, LEARNING_2, LEARNING_3
from .settings.radio import PACKETS, Link
from .settings.schema import Config
from .settings.userfiles import files_of, has_user_code, without_paths
from .settings.view import Settings, whole_table
from .streams import stream


@dataclass(frozen=True)
class Experiment:
    config: Config
    settings: Settings
    """The same settings, as plug-ins read them."""
    data: Dataset
    model: nn.Module
    weights: Weights
    algorithm: Algorithm
    layouts: tuple[Layout, Layout]
    """How the algorithm's vectors are laid out on the downlink and on the uplink."""
    downlink: Downlink
    uplink: Uplink
    model_check: ModelCheck
    warnings: list[str]
    """What was assumed of the data and the model, and may be wrong."""
    recorded_losses: RecordedLosses = field(default_factory=dict)
    target_shape: list[int] = field(default_factory=list)
    """The shape of one target, as the user's data gives it."""

    @property
    def test(self) -> Samples:
        return self.data.part("test").first(self.config.data.test_samples)

    @property
    def frozen(self) -> Array | None:
        """The frozen parameters, if there are any and they fit in a frame."""
        frozen = self.weights.frozen
        return frozen.read() if 0 < frozen.bytes <= MAX_FRAME_BYTES else None

    @cached_property
    def test_digest(self) -> str:
        """Released devices compare this with the digest of the whole test set."""
        test = self.data.part("test")
        if test.fetched and not self.data.needs_algorithm:
            return test.whole_digest()
        return test.digest()

    @cached_property
    def frozen_digest(self) -> str:
        return self.weights.frozen.digest()

    @cached_property
    def normalised(self) -> Config:
        """The settings with physical units translated, as schemes and the air take them."""
        return normalised(self.config, self.recorded_losses)

    @cached_property
    def links(self) -> tuple[LinkPlan, LinkPlan]:
        def plan(name: str) -> LinkPlan:
            link, scheme = getattr(self.config, name), getattr(self, name)
            more = {
                "physical": link.power_dbm is not None,
                "recorded_loss_db": self.recorded_losses.get(name),
                "size": None if scheme.size == self.weights.theta.size else scheme.size,
                "bandwidth_hz": link.bandwidth_hz,
            }
            more |= {x: getattr(link, x) for x in ("access", "shares") if hasattr(link, x)}
            return _link_plan(scheme).model_copy(update=more)

        return plan("downlink"), plan("uplink")

    @cached_property
    def clock(self) -> ClockPlan | None:
        """None if every round has the paper's fixed slots and waits for all devices."""
        rule = self.config.scheduling
        packets = any(link.service == "packets" for link in self.links)
        may_set_speeds = self.links[1].decides and self.config.compute.cycles_per_sample
        if not (packets or may_set_speeds or rule.deadline_seconds or rule.wait_for):
            return None
        return ClockPlan(
            deadline_seconds=rule.deadline_seconds,
            wait_for=rule.wait_for,
            keeps_late=rule.late == "keep",
            staleness_exponent=rule.staleness_exponent,
        )

    @property
    def evaluates_on_devices(self) -> bool:
        settings, personal = self.config.evaluation, overrides(self.algorithm, "personalize")
        return bool(settings.on_devices or settings.held_out or self.config.model.local or personal)

    @property
    def scoring(self) -> Scoring:
        settings = without_paths(self.config).evaluation
        return Scoring(
            batch_size=settings.batch_size,
            threshold=self.model_check.threshold,
            max_loss_rows=self.model_check.max_loss_rows,
            metrics=settings.metrics,
            target_shape=self.target_shape,
            held_out=settings.held_out,
        )

    @cached_property
    def metrics(self) -> UserMetrics | None:
        reference = self.config.evaluation.metrics
        return UserMetrics(reference, self.target_shape) if reference else None

    @cached_property
    def config_for_peers(self) -> Config:
        config = features.without_server_settings(without_paths(self.normalised))
        if runs_at_devices(self.algorithm):
            return config
        return config.model_copy(update={"algorithm": config.default("algorithm")})

    @property
    def device_needs(self) -> list[str]:
        learning = self._learning_features()
        learning[features.DEVICE_EVALUATION] = self.evaluates_on_devices
        return features.needs(self.config_for_peers, self.links, self.clock, learning)

    @property
    def channel_needs(self) -> list[str]:
        """The features that the channel must claim, or the run would be wrong."""
        shared = {ALGORITHM, PACKETS, features.DEVICE_EVALUATION}
        needed, up = shared & set(self.device_needs), self.links[1]
        if self.clock or up.access == "tdma" or up.decides_before_training:
            needed.add(features.CLOCK)
        for name, plan in zip(LINKS, self.links, strict=True):
            link: Link = getattr(self.config, name)
            in_dbm = plan.physical and (link.csi_error or is_recording(link.fading))
            at_array = name == "uplink" and link.rician_k and self.config.uplink.antennas > 1
            matlab = link.fading.lower().endswith(".mat")
            if matlab or (plan.service != "exact" and (in_dbm or at_array)):
                needed.add(features.RADIO_2)
        return sorted(needed)

    def facts(self) -> dict[str, object]:
        """For the summary."""
        data_format, (inputs, targets) = self.data.format, self.data.description
        facts = {"data": self.data.source, "input_type": data_format.dtype}
        facts |= {"inputs": inputs, "task": targets}
        optional = {
            "class_names": data_format.names,
            "float64": not data_format.float32,
            "kernels": data_format.kernels,
            "warnings": self.warnings,
            "commonest_class_share": self.test.commonest_class_share(),
        }
        return facts | {name: value for name, value in optional.items() if value}

    def _learning_features(self) -> dict[str, bool]:
        """Which wire features the data, the model and the training need."""
        targets, frozen = self.data.part("test").targets, self.weights.frozen
        learning_2 = (
            self.data.format.needs_learning_2
            or self.model_check.needs_learning_2
            or targets.ndim != 1 + self.data.format.regression
            or targets.dtype.kind == "c"
            or frozen.wide
            or frozen.bytes > MAX_FRAME_BYTES
            or any(tensor.is_complex() for tensor in self.model.state_dict().values())
        )
        needs = {LEARNING_2: learning_2, LEARNING_3: self.model_check.needs_learning_3}
        return needs | {ALGORITHM: self.data.needs_algorithm}

    def plan(self, run: str) -> Plan:
        test, data_format, weights = self.data.part("test"), self.data.format, self.weights
        unsent = weights.frozen.bytes > MAX_FRAME_BYTES
        plan = Plan(
            run=run,
            config=self.config_for_peers,
            size=self.weights.theta.size,
            buffer_size=self.weights.buffers.size,
            input_shape=list(test.shape),
            classes=data_format.classes,
            regression=data_format.regression,
            test_digest=self.test_digest,
            layout_digest=self.weights.layout_digest,
            downlink=self.links[0],
            uplink=self.links[1],
            needs=self.device_needs,
            reading=data_format,
            frozen_digest=self.frozen_digest if unsent else None,
            settings=whole_table(without_paths(self.config))
            if has_user_code(self.config)
            else None,
            clock=self.clock,
            scoring=self.scoring if self.evaluates_on_devices else None,
        )
        check_plan_size(plan)
        return plan


def source_of(config: Config, training: bool = True) -> Source:
    data, rng = config.data, stream(config.seed, "data")
    return load_source(
        data.name, data.root, training=training, natural=data.natural, collate=data.collate, rng=rng
    )


def prepare(config: Config, source: Source, stored: DataFormat | None = None) -> Experiment:
    """Build the experiment, or raise `ConfigError`. A resumed run passes its `stored` format."""
    files_of(config)
    with threads(1):
        found = detect_format(config, source, stored)
    weights = Weights(found.model, found.data.format.halves, config.model.local)
    settings = Settings(whole_table(without_paths(config)))
    algorithm = algorithm_for(config, settings, weights)
    data, may_choose = found.data, not (stored or runs_at_devices(algorithm))
    if may_choose and can_use_kernels(config, found.model, data.part("test")):
        data = data.with_format(data.format.model_copy(update={"kernels": True}))
    layouts = Layout(algorithm, "downlink"), Layout(algorithm, "uplink")
    sizes = layouts[0].size, layouts[1].size
    largest = max(4 * max(sizes), 8 * weights.buffers.size)
    if largest > MAX_FRAME_BYTES:
        raise ConfigError(
            f"{config.model.name} needs frames of {largest >> 20} MiB, and the limit is "
            f"{MAX_FRAME_BYTES >> 20} MiB ({MAX_FRAME_BYTES // 4:,} values); use a smaller model"
        )
    recorded = _recorded_losses(config, sizes, settings)
    downlink, uplink = _schemes(normalised(config, recorded), sizes, settings)
    check_service(config, "downlink", downlink)
    check_service(config, "uplink", uplink)
    check_stored_gains(uplink, config, _link_plan(uplink).subchannels)
    warnings = [*found.check.warnings, *unused_hooks(downlink, uplink)]
    warnings += [*unused_settings(algorithm, config), *_unprotected_buffers(config, weights)]
    experiment = Experiment(
        config,
        settings,
        data,
        found.model,
        weights,
        algorithm,
        layouts,
        downlink,
        uplink,
        found.check,
        warnings,
        recorded,
        list(source.parts[0].targets.shape[1:]),
    )
    _check_deadline(experiment)
    _check_evaluation(experiment)
    return experiment


def _unprotected_buffers(config: Config, weights: Weights) -> list[str]:
    if not (weights.buffers.size and file_of(config.uplink.scheme)):
        return []
    return [
        f"the model's buffers, such as {weights.buffers.names[0]}, do not go through "
        f"{config.uplink.scheme}. The server gets their exact mean, so a robust or private scheme "
        "does not protect them. To keep them on the devices, name them in model.local"
    ]


def _check_deadline(experiment: Experiment) -> None:
    deadline = experiment.config.scheduling.deadline_seconds
    slots = sum(link.slot_seconds for link in experiment.links if link.service != "packets")
    if deadline and deadline < slots:
        raise ConfigError(
            f"scheduling.deadline_seconds = {deadline:g} is shorter than the links' fixed slots, "
            f"which take {slots:.3g} s; raise it, or raise bandwidth_hz"
        )


def _check_evaluation(experiment: Experiment) -> None:
    config, parts = experiment.config, experiment.data.test_shards
    settings = config.evaluation
    _ = experiment.metrics  # a wrong name must fail before the run starts
    figure = settings.monitor or ("" if experiment.data.format.regression else "test_accuracy")
    is_fraction = figure.endswith(("test_accuracy", "balanced_accuracy", "device_accuracy"))
    if is_fraction and settings.target is not None and settings.target > 1:
        raise ConfigError(
            f"evaluation.target = {settings.target:g}, but {figure} is a fraction of at most 1; "
            "write 0.9 for 90 %, or name another figure in evaluation.monitor"
        )
    uses_parts = experiment.evaluates_on_devices and config.data.natural and not settings.held_out
    if uses_parts and parts and len(parts) != config.devices:
        experiment.warnings.append(
            f"the test data has {len(parts):,} parts for {config.devices:,} devices, so the parts "
            "are not the devices' own test data. Return one test part for each device"
        )


def _schemes(config: Config, sizes: tuple[int, int], settings: Settings) -> tuple[Downlink, Uplink]:
    schemes = make_schemes(features.without_server_settings(config), sizes, settings)
    for scheme in schemes:
        try:
            _link_plan(scheme)
        except Exception as error:
            raise ConfigError(
                f"{scheme.settings.scheme}: symbols() should return a whole number from 1 to "
                f"{MAX_FRAME_BYTES // 8:,} ({describe(error).splitlines()[0]})"
            ) from error
    return schemes


def _recorded_losses(config: Config, sizes: tuple[int, int], settings: Settings) -> RecordedLosses:
    """Read the path losses from the recordings of links in dBm, if this machine has the files."""
    losses = {}
    for index, name in enumerate(LINKS):
        link: Link = getattr(config, name)
        if link.power_dbm is not None and is_recording(link.fading) and Path(link.fading).exists():
            # The scheme decides how many subchannels the file needs. Its SNR is not known yet.
            plan = _link_plan(_schemes(normalised(config, check=False), sizes, settings)[index])
            if recording := open_recording(config, name, plan.subchannels):
                losses[name] = recording.losses_db
    return losses


def _link_plan(scheme: Downlink | Uplink) -> LinkPlan:
    link: Link = scheme.settings
    subchannels = link.subchannels or (scheme.size + 1) // 2
    uses = subchannels if scheme.service in ("bits", "packets") else 0
    if scheme.service == "symbols":
        uses = scheme.symbols()
        subchannels = min(subchannels, uses)
    return LinkPlan(
        service=scheme.service,
        uses=uses,
        subchannels=subchannels,
        incremental=isinstance(scheme, Downlink) and scheme.incremental,
        negotiates=isinstance(scheme, Uplink) and scheme.negotiates,
        decides=decides(scheme),
        blind=isinstance(scheme, Uplink) and scheme.blind,
        decides_before_training=isinstance(scheme, Uplink) and scheme.decides_before_training,
    )
