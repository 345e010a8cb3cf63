"""Transmission schemes, by the names that settings give them."""

from typing import Any

from ..config import Config, Link
from ..errors import ConfigError, describe
from ..userfiles import load_object
from .analog_downlink import AnalogDownlink, MmseDownlink
from .analog_uplink import AnalogUplink, CommonGammaUplink
from .base import Downlink, Uplink
from .digital_downlink import DigitalDownlink, FeedbackDownlink, JointDownlink
from .digital_uplink import DigitalUplink
from .ideal import IdealDownlink, IdealUplink
from .sign_uplink import SignUplink

DOWNLINKS = {
    "analog": AnalogDownlink,
    "analog-mmse": MmseDownlink,
    "digital": DigitalDownlink,
    "digital-joint": JointDownlink,
    "digital-feedback": FeedbackDownlink,
    "ideal": IdealDownlink,
}
UPLINKS = {
    "analog": AnalogUplink,
    "analog-common": CommonGammaUplink,
    "sign": SignUplink,
    "digital": DigitalUplink,
    "ideal": IdealUplink,
}


def make_schemes(config: Config, size: int) -> tuple[Downlink, Uplink]:
    """The run's two schemes, for a model of `size` entries."""
    downlink: Downlink = _make(config.downlink, size, DOWNLINKS, Downlink)
    if downlink.incremental and downlink.service == "symbols":
        raise ConfigError(
            f"{config.downlink.scheme} is incremental, but noise leaves no estimate that all "
            'devices share; use service = "bits" or "exact"'
        )
    return downlink, _make(config.uplink, size, UPLINKS, Uplink)


def _make(link: Link, size: int, built_in: dict[str, Any], base: Any) -> Any:
    kind: Any = built_in.get(link.scheme) or load_object(link.scheme)
    if base not in getattr(kind, "__mro__", ()):
        raise ConfigError(f"{link.scheme} should be a subclass of fadelink.extend.{base.__name__}")
    try:
        scheme: Any = kind(link, size)
    except Exception as error:
        raise ConfigError(f"making {link.scheme} failed: {describe(error)}") from error
    if scheme.service not in ("symbols", "bits", "exact"):
        raise ConfigError(f'{link.scheme}: service should be "symbols", "bits" or "exact"')
    if scheme.service == "bits" and link.csi_error:
        raise ConfigError(
            f"the {link.scheme} scheme sends at capacity, which assumes exact channel state; "
            f"set {base.__name__.lower()}.csi_error = 0"
        )
    return scheme
