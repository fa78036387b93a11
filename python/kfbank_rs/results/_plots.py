"""Drawing per-row outputs. Long series are thinned so that no spike is lost."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import cycle
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

Series: TypeAlias = NDArray[Any]
# An alarm's row, onset and label.
Mark: TypeAlias = tuple[int, int | None, str | None]
Span: TypeAlias = tuple[float, float]

_BUCKETS = 2000
_MOST_LABELLED_ALARMS = 12
_MOST_LABELLED_LANES = 16
_LONGEST_NAME = 40
# A series that would get less than this share of the height moves all of them to lanes.
_LEAST_SHARE = 0.1
# Matplotlib's own arithmetic overflows on values near the end of the floats.
_LARGEST = 1e200
_BACKING = {"facecolor": "white", "alpha": 0.8, "edgecolor": "none", "pad": 1}
_ALARM_COLOUR = "tab:red"
_COLOURS = [f"tab:{c}" for c in ("blue", "orange", "green", "purple", "cyan", "brown", "olive")]
_COLOURS += ["tab:gray", "navy", "gold"]


@dataclass(frozen=True)
class Panel:
    """One set of axes: series by label, a level to compare them with, and bands around them."""

    title: str
    series: Mapping[str, Series]
    threshold: float | None = None
    deviations: Mapping[str, Series] = field(default_factory=dict)
    limits: Span | None = None
    """The scale that the series share by their nature, as probabilities do."""


def probabilities(title: str, series: Mapping[str, Series]) -> Panel:
    """Return a panel from 0 to 1. Of more series than colours, it has the likeliest on average."""
    if len(series) > len(_COLOURS):
        ranked = sorted(series, key=lambda name: -series[name].sum())[: len(_COLOURS)]
        title = f"{title}\n(top {len(ranked)} of {len(series)})"
        series = {name: values for name, values in series.items() if name in ranked}
    return Panel(title, series, limits=(0, 1))


def draw(
    signals: Panel, panels: Sequence[Panel], start: int, marks: Sequence[Mark], ax: "Axes | None"
) -> "Axes":
    """Draw the first panel that has data on `ax`, or else everything on a new figure."""
    panels = [panel for panel in panels if panel.series]
    panels = [signals, *panels] if ax is None else panels[:1] or [signals]
    layouts = [_Layout(panel, start) for panel in panels]
    if ax is None:
        import matplotlib.pyplot as plt

        heights = [layout.height for layout in layouts]
        figure = plt.figure(figsize=(10, 0.6 + sum(heights)), layout="constrained")
        grid = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)
        axes = list(grid[:, 0])
    else:
        axes = [ax]
    main: Axes = axes[min(1, len(axes) - 1)]
    # The names of lanes stand where a legend would, so the key to the marks goes on another panel.
    keyed = next((layout for layout in [*layouts[1:], layouts[0]] if not layout.in_lanes), None)
    for target, layout in zip(axes, layouts, strict=True):
        handles = layout.draw(target)
        lines = _draw_marks(target, marks, start)
        _draw_legend(target, layout.panel, handles + lines if layout is keyed else handles)
    _label_marks(axes[0], marks)
    axes[-1].set_xlabel("row")
    axes[-1].locator_params(axis="x", integer=True)
    return main


def mark_row(ax: "Axes", row: int, text: str) -> None:
    """Mark something that is no alarm."""
    ax.axvline(row, color="tab:green", linewidth=1.0, label=text)
    place = (row, 0.5)
    ax.annotate(text, place, (3, 0), ax.get_xaxis_transform(), "offset points", size="small")


def envelope(values: Series) -> tuple[Series, Series, Series]:
    """Return the first row, the least and the greatest value of each of some thousand buckets."""
    edges = np.arange(0, len(values), max(1, len(values) // _BUCKETS))
    if len(edges) == len(values):
        return edges, values, values
    return edges, np.fmin.reduceat(values, edges), np.fmax.reduceat(values, edges)


def plain(text: str) -> str:
    """Return `text` such that Matplotlib does not read it as mathematics."""
    return text.replace("$", r"\$")


class _Trace:
    """One series and its band, thinned anew when the view changes, so that zooming shows rows."""

    def __init__(self, values: Series, deviations: Series | None, start: int):
        self._values, self._deviations, self._start = values, deviations, start
        self._thin(0, len(values))
        ends, widths = _finite(np.concatenate([self._low, self._high])), _finite(self._half_width)
        room = 0.0
        if ends.size and widths.size:
            # A vague start or a gap gives a band so wide that it would flatten the estimate.
            room = float(min(widths.max(), max(1.5 * np.median(widths), np.ptp(ends) / 2)))
        self.span = (float(ends.min()) - room, float(ends.max()) + room) if ends.size else None
        self.infinite = bool(np.isinf(self._high).any())

    def _thin(self, first: int, last: int) -> None:
        self._shown = first, last
        rows, low, high = envelope(self._values[first:last])
        self._rows = self._start + first + rows
        self._low, self._high, self._half_width = low.astype(float), high.astype(float), np.empty(0)
        if self._deviations is not None:
            self._half_width = 2 * envelope(self._deviations[first:last])[2].astype(float)

    def draw(self, ax: "Axes", span: Span, label: str, **style: Any) -> "Artist":
        """Draw the series, with what lies outside `span`, such as infinity, at its edge."""
        from matplotlib.collections import PolyCollection

        (line,) = ax.plot([], [], linewidth=0.9, markersize=3, label=label, **style)
        band = PolyCollection([], alpha=0.2, linewidth=0, **style)
        if self._deviations is not None:
            ax.add_collection(band, autolim=False)

        def show() -> None:
            rows, low, high = self._rows, self._low.clip(*span), self._high.clip(*span)
            line.set_data(rows.repeat(2), np.column_stack([low, high]).ravel())
            # A value between two gaps has no line to show it.
            seen = np.pad(~np.isnan(low), 1)
            lone = seen[1:-1] & ~seen[:-2] & ~seen[2:]
            line.set(marker="." if lone.any() else "", markevery=lone.repeat(2))
            if self._half_width.size:
                below, above = np.fmax(low - self._half_width, span[0]), high + self._half_width
                outline = np.concatenate([below, np.fmin(above, span[1])[::-1]])
                band.set_verts([np.column_stack([np.concatenate([rows, rows[::-1]]), outline])])

        def follow(ax: "Axes") -> None:
            left, right = sorted(edge - self._start for edge in ax.get_xlim())
            first, last = np.clip([left, right + 2], 0, len(self._values)).astype(int).tolist()
            if (first, last) != self._shown:
                self._thin(first, last)
                show()

        show()
        if len(self._rows) < len(self._values):
            ax.callbacks.connect("xlim_changed", follow)
        return line


class _Layout:
    """A panel's series on one scale, or each in a lane of its own if that would flatten any."""

    def __init__(self, panel: Panel, start: int):
        self.panel, self._start = panel, start
        self._traces = {
            label: _Trace(values, panel.deviations.get(label), start)
            for label, values in panel.series.items()
        }
        level = panel.threshold
        self._level = level if level is not None and abs(level) < _LARGEST else None
        spans = [trace.span for trace in self._traces.values() if trace.span]
        if self._level is not None:
            spans.append((self._level, self._level))
        low = min((span[0] for span in spans), default=0)
        high = max((span[1] for span in spans), default=1)
        if any(trace.infinite for trace in self._traces.values()):
            high += high - low
        self._span = panel.limits or (low, high)
        free = level is None and panel.limits is None
        self.in_lanes = free and any(0 < b - a < _LEAST_SHARE * (high - low) for a, b in spans)
        self._labelled = self.in_lanes and len(self._traces) <= _MOST_LABELLED_LANES
        self.height = max(2.2, 0.6 * len(self._traces) * self._labelled)

    def draw(self, ax: "Axes") -> "list[Artist]":
        """Draw the panel, and return what its legend should list."""
        title = plain(self.panel.title) + (" ± 2σ" if self.panel.deviations else "")
        ax.set_ylabel(title + ("\n(own scales)" if self.in_lanes else ""))
        handles = self._draw_lanes(ax) if self.in_lanes else self._draw_together(ax)
        rows = max(map(len, self.panel.series.values()), default=0)
        ax.update_datalim([(self._start, 0), (self._start + max(rows - 1, 1), 0)], updatey=False)
        ax.margins(x=0.01)
        return handles

    def _draw_together(self, ax: "Axes") -> "list[Artist]":
        low, high = span = _widened(self._span)
        handles = [
            trace.draw(ax, span, label, color=colour)
            for (label, trace), colour in zip(self._traces.items(), cycle(_COLOURS))
        ]
        handles = handles if len(handles) <= len(_COLOURS) else []
        ax.update_datalim([(self._start, low), (self._start, high)])
        if (level := self._level) is not None:
            handles.append(ax.axhline(level, color="black", ls="--", lw=0.9, label="threshold"))
            # A fault can take a statistic so far that its way to the threshold would be flat.
            if max(high, -low) > 20 * level > 1 / _LARGEST**0.5:
                ax.set_yscale("symlog", linthresh=10 ** math.ceil(math.log10(level)))
                ax.locator_params(axis="y", numticks=7)
                ax.set_ylim(1.5 * min(low, -0.1 * level), 2 * high)
        return handles

    def _draw_lanes(self, ax: "Axes") -> "list[Artist]":
        from matplotlib.ticker import MaxNLocator
        from matplotlib.transforms import Affine2D

        places, numbers = [], []
        for lane, ((label, trace), colour) in enumerate(zip(self._traces.items(), cycle(_COLOURS))):
            low, high = span = _widened(trace.span or (0, 1))
            # The lines keep their true values, and the transform puts them in place.
            place = Affine2D().translate(0, -low).scale(1, 0.8 / (high - low))
            place.translate(0, -lane - 0.9)
            trace.draw(ax, span, label, color=colour, transform=place + ax.transData)
            if self._labelled:
                ticks = np.asarray(MaxNLocator(2, min_n_ticks=2).tick_values(low, high))
                ticks = ticks[(low <= ticks) & (ticks <= high)]
                places += [place.transform((0, tick))[1] for tick in ticks]
                numbers += [f"{tick:.12g}" for tick in ticks]
                x, side = (1.01, "left") if _has_margin(ax) else (0.99, "right")
                name = ax.text(x, -lane - 0.5, _name(label), ha=side, va="center", size="small")
                name.set(transform=ax.get_yaxis_transform(), bbox=_BACKING)
                ax.axhline(-lane, color="0.8", linewidth=0.6)
        ax.set_yticks(places, numbers, fontsize="small")
        ax.set_ylim(-len(self._traces), 0)
        return []


def _finite(values: Series) -> Series:
    finite: Series = values[np.isfinite(values)].clip(-_LARGEST, _LARGEST)
    return finite


def _widened(span: Span) -> Span:
    """Return `span`, with some height if it has none to speak of."""
    low, high = span
    size = max(abs(low), abs(high))
    if high - low > max(1e-11 * size, 1 / _LARGEST):
        return span
    room = 0.05 * size if size > 1 / _LARGEST else 1
    return low - room, high + room


def _name(text: str) -> str:
    return plain(text if len(text) <= _LONGEST_NAME else text[: _LONGEST_NAME - 1] + "…")


def _draw_marks(ax: "Axes", marks: Sequence[Mark], start: int) -> "list[Artist]":
    full_height = ax.get_xaxis_transform()
    onsets = [onset for _, onset, _ in marks if onset is not None and onset >= start]
    handles: list[Artist] = []
    for label, rows, style in (("alarm", [m[0] for m in marks], "-"), ("onset", onsets, ":")):
        if rows:
            places = np.unique(rows)
            # More lines than the axes has pixels would only cost time.
            _, first = np.unique(places // max(1, np.ptp(places) // _BUCKETS), return_index=True)
            # A crowd of lines would hide the series, so it becomes a strip along the top.
            foot = 0 if len(first) <= 4 * _MOST_LABELLED_ALARMS else 0.94
            lines = ax.vlines(places[first], foot, 1, transform=full_height, label=label, zorder=1)
            lines.set(color=_ALARM_COLOUR, linestyle=style, linewidth=1.0)
            handles.append(lines)
    return handles


def _label_marks(ax: "Axes", marks: Sequence[Mark]) -> None:
    if len(marks) > _MOST_LABELLED_ALARMS:
        return
    left, right = ax.get_xlim()
    for turn, (row, _, name) in enumerate(mark for mark in marks if mark[2] is not None):
        late = row > left + 0.85 * (right - left)
        ax.annotate(
            _name(str(name)),
            (row, 1),
            xycoords=ax.get_xaxis_transform(),
            xytext=(-3 if late else 3, -3 - 13 * (turn % 3)),
            textcoords="offset points",
            ha="right" if late else "left",
            va="top",
            color=_ALARM_COLOUR,
            fontsize="small",
            bbox=_BACKING,
        )


def _has_margin(ax: "Axes") -> bool:
    """Say whether the figure makes room for what stands beside `ax`, rather than cut it off."""
    return ax.figure.figure.get_layout_engine() is not None


def _draw_legend(ax: "Axes", panel: Panel, handles: "list[Artist]") -> None:
    labels = [str(handle.get_label()) for handle in handles]
    if labels and labels != [panel.title]:
        beside = _has_margin(ax)
        # Matplotlib would skip a name that starts with "_", so the names are set afterwards.
        legend = ax.legend(
            handles,
            ["name"] * len(labels),
            frameon=not beside,
            fontsize="small",
            labelspacing=0.25,
            loc="upper left" if beside else "lower right",
            bbox_to_anchor=(1, 1) if beside else None,
        )
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set_text(_name(label))
