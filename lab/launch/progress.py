"""What the terminal shows of a run."""

import logging
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from rich.console import Console
from rich.progress import BarColumn as Bar, MofNCompleteColumn, Progress, TimeRemainingColumn

from ...common.protocol.messages import printable
from ...common.radio import cell
from ..results.curves import PERCENTAGES, figure_text, is_number
from ..results.record import Line

if TYPE_CHECKING:  # the channel prints its log without importing PyTorch
    from ...common.experiment import Experiment

# Heading, field and format of each column. A run shows the columns whose field it has.
_COLUMNS = (
    ("round", "round", "d"),
    ("accuracy", "test_accuracy", ".2%"),
    ("    loss", "test_loss", ".4g"),
    ("devices", "participants", "d"),
    ("down dB", "downlink_snr_db", "z.1f"),
    ("  up dB", "uplink_snr_db", "z.1f"),
    ("sent bits", "sent_bits", ",d"),
    ("       q", "q", "d"),
    ("  up NMSE", "uplink_nmse", ".3g"),
    ("    air s", "air_seconds", ".3g"),
    ("emulated s", "emulated_seconds", ".5g"),
    ("seconds", "seconds", ".2f"),
)


def say(text: str, error: bool = False) -> None:
    """Print a line as it is. A closed pipe or a narrow encoding must not stop a run."""
    stream = sys.stderr if error else sys.stdout
    encoding = stream.encoding or "utf-8"
    with suppress(OSError):
        print(text.encode(encoding, "replace").decode(encoding), file=stream, flush=True)


def progress_bar(shown: bool = True) -> Progress:
    """A bar below the printed lines, on a terminal only."""
    return Progress(
        Bar(),
        MofNCompleteColumn(),
        TimeRemainingColumn(),
        console=Console(soft_wrap=True),
        transient=True,
        auto_refresh=False,  # a thread that prints could hold a lock across a fork
        disable=not (shown and sys.stdout.isatty()),
    )


class Terminal(logging.Handler):
    """Log records as plain lines on standard error."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        say(prefix + record.getMessage(), error=True)


def introduction(experiment: "Experiment") -> list[str]:
    config, data = experiment.config, experiment.data
    counts = f"{len(data.train):,} training and " if data.train else ""
    theta, frozen = experiment.weights.theta, experiment.weights.frozen
    pooled = ""
    if data.shards and not config.data.natural:
        pooled = f'; its {len(data.shards):,} parts are pooled (data.split = "natural" keeps them)'
    fetched = [
        name for name, x in (("training", data.train), ("test", data.test)) if x and x.fetched
    ]
    if fetched:
        pooled += f"; the {' and '.join(fetched)} samples are fetched batch by batch"
    model = f"d = {theta.size:,}" + ", as float32 on the air" * theta.wide
    return [
        f"data   {data.source}: {counts}{len(experiment.test):,} test samples{pooled}",
        f"inputs {data.description[0]}",
        f"task   {data.description[1]}",
        f"model  {config.model.name}, {model}"
        + f", and {frozen.size:,} frozen" * bool(frozen.size)
        + "; trained with fadelink's kernels (train.kernels)" * data.format.kernels,
        f"links  {config.downlink.scheme} down, {config.uplink.scheme} up, "
        f"{config.devices} devices, {config.data.split} split",
        *cell.describe(config),
    ]


class RoundTable:
    def __init__(self) -> None:
        self._columns: list[tuple[str, str, str]] = []
        self._further: list[str] = []

    def show(self, line: Line, further: Sequence[str] = ()) -> None:
        """Also show the `further` figures. If they change, print the headings again."""
        if not self._columns or list(further) != self._further:
            self._further = list(further)
            usual = [column for column in _COLUMNS if column[1] in line]
            new = [name for name in further if all(name != field for _, field, _ in usual)]
            own = [(printable(x).rjust(9), x, ".2%" if x in PERCENTAGES else ".4g") for x in new]
            self._columns = [*usual[:3], *own, *usual[3:]]
            say("  ".join(heading for heading, _, _ in self._columns))
        say("  ".join(_cell(line.get(key), form).rjust(len(h)) for h, key, form in self._columns))


def _cell(value: Any, form: str) -> str:
    if not is_number(value):
        return "-"
    return format(int(value) if form.endswith("d") else value, form)


def conclusion(summary: dict[str, Any]) -> str:
    text = f"{summary['status']} after {summary['rounds']} rounds"
    figures = ", ".join(_last_figures(summary))
    parts = [f"{text}: {figures}" if figures else text]
    if target := summary.get("target"):
        outcome = f"reached in round {target['round']}" if target["round"] else "not reached"
        parts.append(f"target {figure_text(target['figure'], target['value'])} {outcome}")
    if best := summary.get("best"):
        parts.append(f"best {figure_text(best['figure'], best['value'])} in round {best['round']}")
    return printable("; ".join(parts))


def _last_figures(summary: dict[str, Any]) -> list[str]:
    """A high accuracy can hide that a rare class is never found. Then it does not come first."""
    accuracy, balanced = summary["test_accuracy"], summary.get("balanced_accuracy")
    names = ["test_loss"] if accuracy is None else ["test_accuracy", "balanced_accuracy"]
    if accuracy is not None and balanced is not None and balanced < accuracy - 0.1:
        names.reverse()
    names += ["mean_device_accuracy", "worst_device_accuracy"]
    names += ["mean_device_loss"] * (accuracy is None)
    own = [figure_text(name, value) for name, value in summary.get("metrics", {}).items()]
    return [*own[:8], *(figure_text(x, summary[x]) for x in names if summary.get(x) is not None)]
