"""The line of a monitor file that says how its threshold was calibrated.

It is a comment, since it changes nothing that the detector does: every reader of format 1 takes
the file, and a checkpoint does not depend on it.
"""

import re
import tomllib
from dataclasses import asdict

from ..results import Calibration
from ._toml import as_plain, inline

_LINE = re.compile(r"^# (calibration = \{.*\})[ \t]*$", re.MULTILINE)


def calibration_line(calibration: Calibration) -> str:
    """Return the comment that `read_calibration` reads."""
    return f"# calibration = {inline(as_plain(asdict(calibration)))}"


def read_calibration(text: str, threshold: object) -> Calibration | None:
    """Return the calibration in a file's text, unless an edit has damaged or outdated it."""
    if not (match := _LINE.search(text)):
        return None
    try:
        found = Calibration(**tomllib.loads(match[1])["calibration"])
    except (TypeError, ValueError, RecursionError):
        return None
    figures = (found.false_alarm_interval, found.threshold, found.low, found.high)
    is_whole = all(isinstance(figure, float) for figure in figures) and isinstance(
        found.method, str
    )
    return found if is_whole and found.threshold == threshold else None
