"""Tables and progress bars. Whatever is shown is plain text, never markup."""

import contextlib
import sys
import time
from collections.abc import Iterable, Sequence
from typing import Any, Self, TypeVar

import click
import msgspec

from satcached.base.text import one_line
from satcached.config.settings import DEFAULT_LAYER
from satcached.config.units import format_size
from satcached.transfer.tasks import Notice, Progress, Steps, run_steps

PLAIN_EVERY_S = 5

T = TypeVar("T")


def print_json(answer: object) -> None:
    click.echo(msgspec.json.format(msgspec.json.encode(answer)))


def say(line: str, *, err: bool = False) -> None:
    click.echo(one_line(line), err=err)


def warn(warning: str | None, *, err: bool = False) -> None:
    if warning:
        say(f"WARNING: {warning}", err=err)


def table(header: Sequence[str] | None, rows: Iterable[Sequence[object]]) -> None:
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    grid = Table(box=None, show_header=header is not None, pad_edge=False)
    rows = list(rows)
    for index, title in enumerate(header or ("", "")):
        is_number = any(isinstance(row[index], int) for row in rows)
        grid.add_column(title, justify="right" if is_number else "left", overflow="fold")
    for row in rows:
        grid.add_row(*(Text(_cell_text(cell)) for cell in row))
    Console(width=None if sys.stdout.isatty() else 200).print(grid)


def _cell_text(cell: object) -> str:
    return f"{cell:,}" if isinstance(cell, int) else one_line(str(cell or ""))


def share(used: float, limit: float | None) -> str:
    return format_size(used) + ("" if limit is None else f" of {format_size(limit)}")


def money(amount: float) -> str:
    """With no currency. A small cost is never shown as free."""
    return "under 0.01" if 0 < amount < 0.01 else f"{amount:,.2f}"


def zoom_or_none(zoom: int | None) -> str:
    return "none" if zoom is None else str(zoom)


def zooms_of(answer: Any) -> str:
    return "" if answer["max_zoom"] is None else f"{answer['min_zoom']}-{answer['max_zoom']}"


def layers_of(answer: Any) -> list[Any]:
    """Nothing if there is only the default layer. Release 1.0.0 lists none."""
    layers: list[Any] = answer.get("layers", [])
    return layers if any(layer["name"] != DEFAULT_LAYER for layer in layers) else []


def state_of(job: Any) -> str:
    return f"waiting for {job['waiting_for']}" if job["waiting_for"] else str(job["status"])


def tiles_done(job: Any) -> int:
    return sum(job[f"tiles_{name}"] for name in ("downloaded", "reused", "absent", "failed"))


class Meter(contextlib.AbstractContextManager["Meter"]):
    """A progress bar on a terminal. Elsewhere, a line at intervals and when the state changes."""

    def __init__(self, label: str, total: int | None, unit: str = "tiles") -> None:
        self._unit = unit
        self._label, self._total, self._done = label, total, 0
        self._said_at, self._said_state = time.monotonic(), ""
        self._bar: Any = None

    def __enter__(self) -> Self:
        if sys.stderr.isatty():
            from rich.console import Console
            from rich.progress import BarColumn, MofNCompleteColumn, TextColumn
            from rich.progress import Progress as Bar

            note = TextColumn("{task.description}", markup=False)
            columns = (self._label, BarColumn(24), MofNCompleteColumn(), note)
            self._bar = Bar(*columns, console=Console(stderr=True), transient=True)
            self._task = self._bar.add_task("", total=self._total)
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar:
            self._bar.stop()

    def step(self, count: int = 1) -> None:
        self.show(self._done + count)

    def show(self, done: int, note: str = "", state: str = "") -> None:
        self._done = done
        if self._bar:
            self._bar.update(self._task, completed=done, description=one_line(note))
        elif state != self._said_state or time.monotonic() - self._said_at >= PLAIN_EVERY_S:
            self._said_at, self._said_state = time.monotonic(), state
            of_total = "" if self._total is None else f" of {self._total:,}"
            click.echo(
                one_line(f"{self._label} {done:,}{of_total} {self._unit}  {note}").strip(), err=True
            )


def show_steps(steps: Steps[T]) -> tuple[T, list[str]]:
    """Runs an import's or export's driver, with a Meter for each step. Also gives its warnings."""
    warnings: list[str] = []
    meters: dict[str, Meter] = {}  # only the one that is shown

    def show(event: Progress | Notice) -> None:
        if isinstance(event, Notice) or event.step not in meters:
            shown.close()
            meters.clear()
        if isinstance(event, Notice):
            warnings.append(event.text)
            warn(event.text, err=True)
            return
        if not meters:
            label = "Exporting" if event.step == "writing" else event.step.capitalize()
            meters[event.step] = shown.enter_context(Meter(label, event.total))
        meters[event.step].show(event.done)

    with contextlib.ExitStack() as shown:
        return run_steps(steps, show), warnings
