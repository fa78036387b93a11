"""The `kfbank` command."""

import io
import json
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..errors import InputError

# Commands import what they need as they run, so that --help does not wait for it.
if TYPE_CHECKING:
    from ._report import Report

__all__ = ["main"]

_ALARM = 1
_BAD_INPUT = 2
_INTERRUPTED = 130
_CLOSED_PIPE = 141
_PATH = click.Path(path_type=Path)


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="kfbank_rs", prog_name="kfbank")
def main() -> None:
    """Find faults in logs with banks of Kalman filters."""
    # A name that the console's encoding lacks must not cost the user the result.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def _say(line: str, *, err: bool = False) -> None:
    """Print a line that may hold text from a file."""
    from ._report import printable

    click.echo(printable(line), err=err)


@contextmanager
def _clean_exit() -> Iterator[None]:
    """Turn bad input, warnings, Ctrl-C and a closed pipe into plain lines and exit statuses."""

    def show(message: Warning | str, *_: object, **__: object) -> None:
        _say(f"warning: {message}", err=True)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            yield
    except BrokenPipeError:
        # Python flushes once more as it exits, and would complain of that.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(_CLOSED_PIPE)
    except (InputError, OSError) as error:
        _say(f"error: {error}", err=True)
        sys.exit(_BAD_INPUT)
    except KeyboardInterrupt:
        # Click would exit with 1, which a script would take for an alarm.
        sys.exit(_INTERRUPTED)


@main.command()
@click.argument("monitor", type=_PATH)
@click.argument("logs", metavar="LOG...", nargs=-1, required=True, type=_PATH)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object at the end.")
@click.option("--jsonl", is_flag=True, help="Print each alarm at once, as a line of JSON.")
@click.option("--csv", "as_csv", is_flag=True, help="Print the alarms as CSV.")
@click.option("--ends", is_flag=True, help="With --jsonl or --csv, print the ends of alarms too.")
@click.option("--report", type=_PATH, metavar="FILE.html", help="Write a page with plots.")
@click.option("--checkpoint", type=_PATH, metavar="FILE", help="Save here, and resume from here.")
@click.option("--fail-on-alarm", is_flag=True, help="Exit with status 1 if there was an alarm.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address.")
def detect(
    monitor: Path,
    logs: tuple[Path, ...],
    as_json: bool,
    jsonl: bool,
    as_csv: bool,
    ends: bool,
    report: Path | None,
    checkpoint: Path | None,
    fail_on_alarm: bool,
    scheduler: str | None,
) -> None:
    """Run the detector in MONITOR (TOML) over each LOG, and print its alarms.

    The LOG - is standard input. The exit status is 0 for a finished run, 1 for an alarm under
    --fail-on-alarm, and 2 for bad input. One bad log does not stop the others.
    """
    if as_json + jsonl + as_csv > 1:
        raise click.UsageError("give only one of --json, --jsonl and --csv")
    if monitor.suffix != ".toml" and logs[-1].suffix == ".toml":
        raise click.UsageError(f"the monitor, {logs[-1]}, must come before the logs")
    alone = scheduler is None and len(logs) == 1
    wanted = {
        "standard input (-)": Path("-") in logs,
        "--jsonl": jsonl,
        "--report": report,
        "--checkpoint": checkpoint,
    }
    for name, given in wanted.items():
        if given and not alone:
            raise click.UsageError(f"{name} needs a single log, and no --scheduler")
    with _clean_exit():
        from . import _cluster, _detect
        from ._report import Report, Reports

        said = set()

        def warn(warning: str) -> None:
            if warning not in said:
                _say(f"warning: {warning}", err=True)
            said.add(warning)

        outcomes: list[Report | InputError]
        if alone:
            outcomes = [_detect_one(monitor, logs[0], jsonl, ends, checkpoint, report, warn)]
        else:
            with nullcontext() if scheduler is None else _cluster.connect(scheduler) as executor:
                outcomes = _detect.detect_many(monitor, logs, executor, ends=ends)
        for outcome in outcomes:
            if isinstance(outcome, InputError):
                _say(f"error: {outcome}", err=True)
            else:
                for warning in outcome.warnings:
                    warn(warning)
        named = list(zip(map(str, logs), outcomes, strict=True))
        shown = Reports(named) if len(logs) > 1 else outcomes[0]
        if not (jsonl or isinstance(shown, InputError)):
            if as_json:
                click.echo(shown.to_json())
            else:
                click.echo(shown.to_csv(ends) if as_csv else shown.to_table())
    reports = [outcome for outcome in outcomes if isinstance(outcome, Report)]
    if len(reports) < len(logs):
        sys.exit(_BAD_INPUT)
    if fail_on_alarm and any(found.alarms for found in reports):
        sys.exit(_ALARM)


def _detect_one(
    monitor: Path,
    log: Path,
    jsonl: bool,
    ends: bool,
    checkpoint: Path | None,
    report: Path | None,
    warn: Callable[[str], None],
) -> "Report":
    from . import _detect, _progress

    def print_line(event: str, fields: dict[str, Any]) -> None:
        # Without --ends every line is an alarm, and needs no label.
        click.echo(json.dumps({"event": event} | fields if ends else fields, allow_nan=False))

    # The bar would draw over alarms as they are printed, or rows as they are typed.
    shared = (jsonl and sys.stdout.isatty()) or (log == Path("-") and sys.stdin.isatty())
    with _progress.progress_bar(not shared) as advance:
        return _detect.detect(
            monitor,
            log,
            ends=ends,
            on_alarm=partial(print_line, "alarm") if jsonl else None,
            on_end=partial(print_line, "end") if jsonl and ends else None,
            on_warning=None if log.is_file() else warn,
            advance=advance,
            checkpoint_path=checkpoint,
            page_path=report,
        )


@main.command()
@click.argument("logs", metavar="LOG...", nargs=-1, required=True, type=_PATH)
@click.option("--out", required=True, type=_PATH, metavar="MONITOR", help="The file to write.")
@click.option("--inputs", default="", metavar="A,B,...", help="The columns that drive the plant.")
@click.option("--exclude", default="", metavar="A,B,...", help="Columns to leave out.")
@click.option("--outputs", metavar="A,B,...", help="The measured columns. Then none is guessed.")
@click.option("--time", metavar="NAME", help="The column of times.")
@click.option(
    "--angles", default="", metavar="A,B=360,...", help="Channels that wrap at 2 pi, or as given."
)
@click.option("--period", metavar="ROWS", help='The rows of a schedule, or a duration: "24 h".')
@click.option(
    "--detector",
    type=click.Choice(["channels", "innovation"]),
    default="channels",
    show_default=True,
    help="An alarm for each channel, or one for all.",
)
@click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, if in doubt.")
@click.option(
    "--date-order", type=click.Choice(["dmy", "mdy", "ymd"]), help="The dates' order, if in doubt."
)
@click.option("--encoding", metavar="NAME", help="The log's code page, such as cp1252.")
@click.option("--dt", type=float, help="The seconds between rows.")
@click.option(
    "--order", type=int, metavar="ROWS", help="The most past rows that the model may use."
)
@click.option(
    "--false-alarm-interval",
    "interval",
    default="10000",
    show_default=True,
    metavar="ROWS",
    help='The mean rows between false alarms, or a duration such as "24 h".',
)
def fit(
    logs: tuple[Path, ...],
    out: Path,
    decimal: str | None,
    date_order: str | None,
    encoding: str | None,
    **options: Any,
) -> None:
    """Learn a plant from each healthy LOG, and write a monitor for it.

    Unless options say otherwise, it finds the column of times, and watches every column of numbers.
    """
    with _clean_exit():
        from .._logs.dialect import FlagDialect
        from ._fit import fit_monitor
        from ._fit_options import FitOptions

        def say(*lines: str) -> None:
            for line in lines:
                _say(line)

        def warn(warning: str) -> None:
            for line in f"warning: {warning}".split("\n"):
                _say(line, err=True)

        given = FitOptions(dialect=FlagDialect(decimal, date_order, encoding), **options)
        fit_monitor(logs, out, given, say, warn)


@main.command()
@click.argument("monitor", type=_PATH)
@click.option("--out", required=True, type=_PATH, help="The crate's folder.")
@click.option(
    "--dtype",
    type=click.Choice(["float32", "float64"]),
    help="The precision. By default, the monitor's own.",
)
@click.option("--steady", is_flag=True, help="Write the steady-only build, for small chips.")
@click.option("--name", default="monitor", show_default=True, help="The start of every C name.")
@click.option("--log", type=_PATH, help="Take the self-test's rows from here.")
def export(
    monitor: Path, out: Path, dtype: str | None, steady: bool, name: str, log: Path | None
) -> None:
    """Write the detector in MONITOR (TOML) as a no_std Rust crate with a C header."""
    with _clean_exit():
        from ..io import _export
        from ..io._monitor import read_monitor

        read = read_monitor(monitor)
        detector = read.detector
        y, u = (None, None) if log is None else _export.read_rows(log, detector.model, read.dialect)
        made = _export.export(detector, out, dtype=dtype, steady=steady, name=name, y=y, u=u)
    _say(f"Wrote {made.path}. Build it there with: cargo build --release")
    click.echo(f"RAM: at most {made.ram_bytes:,} bytes. Flash: about {made.flash_bytes:,} bytes.")
