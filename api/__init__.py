"""Federated learning over emulated wireless links.

The public interface is the names below and those of `fadelink.extend`. Every other module is
internal, and may change.
"""

from .common.errors import ConfigError, RunError
from .lab.results import Result, load
from .lab.script import run

__all__ = ["ConfigError", "Result", "RunError", "load", "run"]
