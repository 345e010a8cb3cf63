"""One round at a device: estimate the model, train, and send the update."""

from copy import copy
from dataclasses import replace
from typing import Any

from ..common.arrays import Array, Vector, finite
from ..common.plugins import calling
from ..common.protocol import messages as m
from ..common.radio.schemes.interface import Turn
from ..common.storage import group, ungroup
from ..common.streams import stream
from ..common.turn import Logged, snapshot
from .host import Host
from .radio import Receiver, Transmitter, Update
from .state import DeviceState


class Learner:
    def __init__(self, host: Host, plan: m.Plan, device: int) -> None:
        self.host, self.plan, self.device = host, plan, device
        self.trainer = host.trainer(device)
        self.samples = len(self.trainer.shard)
        self.state = DeviceState(self.trainer)
        self.downlink = Receiver(host.downlink, plan.downlink)
        self.uplink = Transmitter(host.uplink, plan.uplink)
        self.held: Update | None = None
        """The last update, if the run keeps late updates. The channel may recall it."""
        self._logged: Logged = {}
        self._discarded = False

    def receive(self, delivery: m.Delivery) -> Vector:
        with calling("keeping turn.memory"):
            self.state.settle(delivery.discarded)
            self.state.will_receive(delivery.round)
        self._logged, self._discarded = {}, self.state.discarded
        turn = self._link_turn("downlink", delivery.round, delivery.downlink_power)
        return self.downlink.receive(delivery, turn)

    def train(self, received: Vector, delivery: m.Delivery) -> m.Ready:
        update = self._update(received, delivery) if self.samples else Update(delivery.round)
        estimate, size = received[: self.plan.size], self.plan.size
        if self.plan.config.measure_error:  # a copy, because a scheme may change its update
            vector = None if update.vector is None else update.vector[:size].copy()
            update.further_fields |= {"estimate": estimate, "update": vector}
        if self.plan.clock and self.plan.clock.keeps_late:
            memory, logged = self.state.copy_memory("uplink", "node"), snapshot(self._logged)
            self.held = replace(update, vector=copy(update.vector), logged=logged, memory=memory)
        turn = self._link_turn("uplink", delivery.round, delivery.uplink_power)
        return self.uplink.request(update, turn, delivery)

    def _update(self, received: Vector, delivery: m.Delivery) -> Update:
        round, (sent_down, sent_up) = delivery.round, self.host.layouts
        estimate, vectors = sent_down.split(received)
        rng = stream(self.plan.config.seed, "training", round, self.device)
        fields = self.turn_fields("algorithm", round) | {"received": vectors}
        with calling(self.host.training_name):
            self.state.will_train(round)
            self.host.weights.buffers.receive(delivery.buffers)
            vector, returned = self.trainer.run_algorithm(
                estimate, delivery.local_steps, delivery.lr, rng, fields
            )
            vector, buffers = sent_up.join(vector, returned), self.host.weights.buffers.to_send()
        further = {"warnings": self.host.warnings()}
        if finite(vector):
            return Update(round, vector, buffers, further_fields=further)
        self.state.undo_training()
        self.trainer.forget()  # the optimizer's state may be the cause
        return Update(round, fault="its update held NaN or infinite values")

    def recall(self, recall: m.Recall) -> m.Ready:
        """Prepare the held update for this round. The scheme forgets its earlier attempt."""
        update = Update(recall.trained, fault="it no longer holds its late update")
        if self.held and self.held.round == recall.trained:
            update = replace(self.held, vector=copy(self.held.vector))
        self.state.set_memory(update.memory)
        self._logged = snapshot(update.logged)
        turn = self._link_turn("uplink", recall.round, recall.uplink_power)
        turn = replace(turn, staleness=recall.round - recall.trained)
        return self.uplink.request(update, turn, recall, recall.weight)

    def turn_fields(self, owner: str, round: int) -> dict[str, Any]:
        """The fields that every turn at this device has."""
        return {
            "round": round,
            "rng": stream(self.plan.config.seed, f"{owner} at a device", round, self.device),
            "memory": self.state.memory[owner],
            "node_memory": self.state.memory["node"],
            "config": self.host.settings,
            "discarded": self._discarded,
            "device": self.device,
            "samples": self.samples,
            "_logged": self._logged,
        }

    def _link_turn(self, link: str, round: int, power: float) -> Turn:
        return Turn(**self.turn_fields(link, round), power=power)

    def to_checkpoint(self, save: m.Save) -> dict[str, Any]:
        self.state.settle(save.discarded)
        if self.held is None:
            return self.state.to_checkpoint(may_be_undone=False)
        held = group("held", vars(self.held)) | {"held/discarded": self._discarded}
        return self.state.to_checkpoint(may_be_undone=True) | held

    def from_checkpoint(self, state: dict[str, Array]) -> None:
        self.state.from_checkpoint(state)
        held: dict[str, Any] = ungroup("held", state)
        self._discarded = held.pop("discarded", False)
        self.held = Update(**held) if held else None
