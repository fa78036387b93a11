"""A report's plots, as one SVG picture."""

import io
import warnings
from collections.abc import Sequence

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..results._plots import Mark, draw
from ._episode_plots import Bars, Fields, shade
from ._report import printable
from ._traces import Trace, points_per_row


def as_svg(
    traces: Sequence[Trace],
    marks: Sequence[Mark],
    rows: int,
    episodes: Sequence[Fields],
    channels: Sequence[str],
) -> bytes:
    """Draw the traces one above another, with the alarms on each. The first is the signals.

    `channels` are those with alarms of their own, which get a chart above the traces.
    """
    scale = points_per_row(rows)
    # XML cannot hold control characters.
    marks = [
        (int(row * scale), onset and int(onset * scale), name and printable(name))
        for row, onset, name in marks
    ]
    heights = [
        max(2.2, 0.6 * min(len(trace.series), 16) * (trace.limits is None)) for trace in traces
    ]
    bars = Bars(episodes, channels, rows) if channels and episodes else None
    if bars:
        heights.insert(0, bars.height)
        # The chart names the channels.
        marks = [(row, onset, None) for row, onset, _ in marks]
    # The browser sets the text, in any script. With a fixed salt, the same run gives the same file.
    style = mpl.rc_context({"svg.fonttype": "none", "svg.hashsalt": "kfbank", "text.usetex": False})
    with style, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        figure = Figure((10, 0.5 + sum(heights)), layout="constrained")
        axes = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[
            :, 0
        ]
        if bars:
            bars.draw(axes[0])
        for ax, trace in zip(axes[-len(traces) :], traces, strict=True):
            draw(trace.to_panel(rows), [], 0, marks, ax)
            shade(ax, episodes, rows)
            marks = [(row, onset, None) for row, onset, _ in marks]
            ax.label_outer()
        ticks = np.asarray(MaxNLocator(7, steps=[1, 2, 5], integer=True).tick_values(0, rows))
        ticks = ticks[(ticks >= 0) & (ticks <= rows)]
        axes[-1].set_xticks(ticks * scale, [f"{tick:,.0f}" for tick in ticks])
        picture = io.BytesIO()
        metadata = dict.fromkeys(("Date", "Creator", "Format", "Type"))
        figure.savefig(picture, format="svg", metadata=metadata)
    return picture.getvalue()
