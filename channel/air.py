"""The physics of one round: what each receiver gets, and what each sender may send."""

import math
from dataclasses import dataclass

import numpy as np

from ..common.messages import LinkPlan, Plan, Sender, Upload
from ..common.randomness import complex_normal, stream
from ..common.signals import BLOCK, Array, Symbols, energy, finite, over_slots
from ..common.wire import PAYLOAD_DTYPES
from .fading import Fading
from .rates import common_rate, water_filling_rate

# Senders compute in float32, so a signal scaled to exactly P may measure slightly more.
_ENERGY_TOLERANCE = 1 + 1e-5


class SignalError(ValueError):
    """A signal is malformed or over its budget."""


def measure(payload: Array, link: LinkPlan, size: int, power: float, bits: float) -> float:
    """Return the energy that sending `payload` takes, or raise `SignalError`."""
    dtype = PAYLOAD_DTYPES[link.service]
    length = {"symbols": link.uses, "exact": size, "bits": len(payload)}[link.service]
    if payload.dtype != dtype or len(payload) != length:
        raise SignalError(f"expected {length} {dtype} values, got {len(payload)} {payload.dtype}")
    if link.service == "bits":
        if 8 * length > bits:
            raise SignalError(f"{8 * length} bits exceed the budget of {math.floor(bits)}")
        return power if length else 0.0
    spent = energy(payload)
    if not math.isfinite(spent):
        raise SignalError("the signal holds NaN or infinite values")
    if link.service == "exact":
        return 0.0
    if spent > power * _ENERGY_TOLERANCE:
        raise SignalError(f"energy {spent:.6g} exceeds the budget of {power:.6g}")
    return spent


def check_buffers(buffers: Array | None, size: int) -> None:
    if buffers is None and not size:
        return
    if buffers is None or buffers.dtype != "float64" or len(buffers) != size or not finite(buffers):
        raise SignalError(f"expected {size} finite float64 buffer values")


def decibels(signal: float, noise: float) -> float | None:
    return 10 * math.log10(signal / noise) if 0 < signal < math.inf and noise else None


class Broadcaster:
    """The downlink in one round: y_m = h_m∘x + z_m, or bits at the common rate."""

    def __init__(self, plan: Plan, fading: Fading, round: int, power: float) -> None:
        self.plan, self.fading, self.round, self.power = plan, fading, round, power
        self.signal_energy = self.noise_energy = 0.0

    def capacity(self, devices: list[int]) -> float:
        if self.plan.downlink.service != "bits":
            return 0.0
        strengths = map(self._strengths, devices)
        return common_rate(strengths, self.power, self.plan.config.downlink.allocation)

    def _strengths(self, device: int) -> Array:
        strengths = self.fading.strengths(self.round, device)
        self.signal_energy += self.power * float(strengths.mean())
        self.noise_energy += len(strengths)
        return strengths

    def carry(self, payload: Array, device: int) -> tuple[Array, Symbols | None]:
        """Return what the device receives, and its knowledge of its gains."""
        if self.plan.downlink.service != "symbols":
            return payload, None
        gains = self.fading.gains(self.round, device)
        rng = stream(self.plan.config.seed, "downlink noise", self.round, device)
        received = complex_normal(rng, len(payload))
        self.noise_energy += energy(received)
        self.signal_energy += _add_faded(received, gains, payload)
        return received, self.fading.estimate(gains, self.round, device)


@dataclass(frozen=True)
class Slot:
    """One device's uplink in one round."""

    gains: Symbols | None = None
    estimate: Symbols | None = None
    bits: float = 0.0


class Collector:
    """The uplink in one round: y = Σ h_m∘x_m + z, an exact sum, or bits in time division."""

    def __init__(self, plan: Plan, fading: Fading, round: int, power: float, sharers: int) -> None:
        self.plan, self.fading, self.round, self.power = plan, fading, round, power
        self.sharers = sharers
        self.link = plan.uplink
        self.senders: list[Sender] = []
        self.energies: list[float] = []
        self.streams: list[Array] = []
        symbols = self.link.service == "symbols"
        length = {"symbols": self.link.uses, "exact": plan.size, "bits": 0}[self.link.service]
        self.total = np.zeros(length, PAYLOAD_DTYPES[self.link.service])
        self.counts = np.zeros(length, np.uint16) if symbols else None
        self.buffers = np.zeros(plan.buffer_size)
        self.truncated = self.offered = 0
        self.snr_db: float | None = None

    def slot(self, device: int) -> Slot:
        if self.link.service == "exact":
            return Slot()
        if self.link.service == "symbols":
            gains = self.fading.gains(self.round, device)
            return Slot(gains, self.fading.estimate(gains, self.round, device))
        # For 1/K of the time the device has every subchannel, at K times the power.
        whole = water_filling_rate(
            self.fading.strengths(self.round, device), self.power * self.sharers
        )
        return Slot(bits=whole / self.sharers)

    def add(self, device: int, samples: int, slot: Slot, upload: Upload) -> None:
        """Put one signal on the air. Raise `SignalError`, and add nothing, if it is not allowed."""
        payload = upload.payload
        if payload is not None:
            spent = measure(payload, self.link, self.plan.size, self.power, slot.bits)
            check_buffers(upload.buffers, self.plan.buffer_size)
        if slot.estimate is not None and self.counts is not None:
            usable = np.abs(slot.estimate) >= self.plan.config.uplink.threshold
            usable = over_slots(usable, self.link.uses)
            self.offered += len(usable)
            self.truncated += len(usable) - int(np.count_nonzero(usable))
            if payload is not None:
                self.counts += usable
        if payload is None:
            return
        if slot.gains is not None:
            _add_faded(self.total, slot.gains, payload, measured=False)
        elif self.link.service == "exact":
            self.total += payload
        else:
            self.streams.append(payload)
        if upload.buffers is not None:
            self.buffers += samples * upload.buffers
        self.energies.append(spent)
        sender = Sender(device=device, samples=samples, side=upload.side, length=len(payload))
        self.senders.append(sender)

    def finish(self) -> Array:
        """What reaches the server."""
        if self.link.service == "symbols":
            rng = stream(self.plan.config.seed, "uplink noise", self.round)
            noise = complex_normal(rng, len(self.total))
            self.snr_db = decibels(energy(self.total), energy(noise))
            self.total += noise
        return np.concatenate(self.streams) if self.streams else self.total


def _add_faded(total: Symbols, gains: Symbols, symbols: Symbols, measured: bool = True) -> float:
    """Add h∘x to `total` and return ‖h∘x‖², without a temporary of the model's size."""
    gains, added = over_slots(gains, len(symbols)), 0.0
    for start in range(0, len(symbols), BLOCK):
        part = slice(start, start + BLOCK)
        faded = gains[part] * symbols[part]
        total[part] += faded
        added += energy(faded) if measured else 0.0
    return added
