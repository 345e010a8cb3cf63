"""A device's state machine: messages in, messages out, no sockets.

| Message | The device | Answers |
|---|---|---|
| identify | introduces itself | hello |
| welcome | loads its data and builds the network | join |
| delivery | estimates the model, then trains | received, then ready |
| recall | prepares the late update that it holds | ready |
| grant | puts its update on the air | upload |
| evaluate | tests the new global model on its test data | scores |
| save | writes a checkpoint | saved |
"""

import logging
from collections.abc import Iterator

from ..common.arrays import Array
from ..common.errors import ConfigError, RunError, UserCodeError, describe
from ..common.protocol import messages as m
from ..common.protocol.features import CLAIMED
from ..common.storage import Checkpoints, DamagedError
from ..common.versions import own_versions
from .evaluation import Evaluator
from .host import Host
from .learner import Learner

log = logging.getLogger(__name__)


class Device:
    def __init__(
        self, host: Host, session: str, id: int | None = None, spare: bool = False
    ) -> None:
        """A `spare` device is one that the run may not need."""
        self.host, self.session, self.id, self.spare = host, session, id, spare
        self.error: ConfigError | RunError | None = None
        """Why the device has left the run, if it has."""
        self.all_rounds_done = False
        self.learner: Learner | None = None
        self.evaluator: Evaluator | None = None
        self._restored = False

    @property
    def plan(self) -> m.Plan:
        assert self.host.plan is not None
        return self.host.plan

    def handle(self, message: m.Message) -> Iterator[m.Message]:
        return filter(None, self.steps(message))

    def steps(self, message: m.Message) -> Iterator[m.Message | None]:
        """The answers to the message. None marks a pause, in which other devices may catch up."""
        if self.error:
            return
        try:
            match message:
                case m.Identify():
                    yield self._hello()
                case m.Welcome():
                    yield self._join(message)
                case m.Delivery() if self.learner:
                    yield m.Received(round=message.round)
                    self._restore(self.learner, message.checkpoint)
                    estimate = self.learner.receive(message)
                    # Free the signal and the gains, which are twice the size of the estimate.
                    message = message.model_copy(update={"payload": estimate, "gains": None})
                    if message.train:
                        yield None
                        yield self.learner.train(estimate, message)
                case m.Recall() if self.learner:
                    self._restore(self.learner, message.checkpoint)
                    yield self.learner.recall(message)
                case m.Grant() if self.learner and self.learner.uplink.round == message.round:
                    yield self.learner.uplink.transmit(message)
                case m.Evaluate() if self.learner and self.evaluator:
                    self._restore(self.learner, message.checkpoint)
                    yield self.evaluator.evaluate(message)
                case m.Save() if self.learner:
                    yield self._save(self.learner, message)
                case m.Refused(final=True):
                    self.error = ConfigError(f"turned away: {message.reason}")
                case m.Refused():
                    log.warning("the channel refused a message: %s", message.reason)
                case m.Notice() if message.text != self.host.last_notice:
                    self.host.last_notice = message.text
                    log.info(message.text)
        except Exception as error:
            yield self._fail(error)

    def _hello(self) -> m.Hello:
        run = self.plan.run if self.learner else None
        return m.Hello(
            session=self.session, device=self.id, run=run, spare=self.spare, features=CLAIMED
        )

    def _join(self, welcome: m.Welcome) -> m.Join:
        self.id, host = welcome.device, self.host
        if self.learner and self.learner.plan.run != welcome.plan.run:
            # `check-device` sends the plans of several runs to one device.
            self.learner, self.evaluator, self._restored = None, None, False
        host.set_up(welcome)
        self.learner = self.learner or Learner(host, self.plan, self.id)
        self.checkpoints = Checkpoints(host.options.state_dir / self.plan.run / f"device-{self.id}")
        if self.plan.scoring and not self.evaluator:
            self.evaluator = Evaluator(self.learner, self.plan.scoring)
        samples = self.learner.samples
        log.info("joined run %s as device %d, with %d samples", self.plan.run, self.id, samples)
        return m.Join(
            samples=samples,
            data_digest=host.data_digest,
            private_digest=host.private_digest,
            checkpoints=[r for r in self.checkpoints.rounds()[:4] if self._read(r) is not None],
            versions=own_versions(),
        )

    def _fail(self, error: Exception) -> m.Failed:
        """Leave the run. With a traceback, the message also asks the server to stop the run."""
        if isinstance(error, UserCodeError):
            log.error("\n".join([f"device {self.id} failed", *error.traceback]))
            self.error = error
            return m.Failed(reason=str(error), traceback=error.traceback)
        if not isinstance(error, ConfigError):
            log.exception("device %s failed", self.id)
        self.error = error if isinstance(error, ConfigError) else RunError(describe(error))
        return m.Failed(reason=describe(error))

    # Checkpoints

    def _save(self, learner: Learner, save: m.Save) -> m.Saved:
        self.all_rounds_done = save.last
        self._restore(learner, save.keep)
        # If the device was idle, an earlier checkpoint holds its state of the round `keep`.
        keep = next((round for round in self.checkpoints.rounds() if round <= save.keep), 0)
        try:
            self.checkpoints.save(save.round, learner.to_checkpoint(save), keep)
            if save.last and self.evaluator:
                self.evaluator.write_model(save.round, self.checkpoints.folder)
        except ConfigError as error:  # a plug-in's memory holds a value that cannot be stored
            raise UserCodeError(str(error)) from None
        except OSError as error:
            log.warning(describe(error))
            return m.Saved(round=save.round, fault=describe(error))
        return m.Saved(round=save.round)

    def _restore(self, learner: Learner, round: int) -> None:
        """Before its first work, a device loads its newest checkpoint up to `round`."""
        for saved in () if self._restored or not round else self.checkpoints.rounds():
            if saved <= round and (state := self._read(saved)) is not None:
                learner.from_checkpoint(state)
                log.info("device %d restored its state of round %d", self.id, saved)
                break
        self._restored = True

    def _read(self, round: int) -> dict[str, Array] | None:
        try:
            return self.checkpoints.load(round)
        except DamagedError as error:
            log.warning(str(error))
            return None
