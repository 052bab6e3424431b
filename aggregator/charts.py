"""The look that all of thermoflock's charts share."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import tzinfo
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from aggregator.models.series import Floats

BLUE, ORANGE, GREEN, GREY, PURPLE, INK = (
    *("#1668b0", "#e07b1a", "#2b8a62"),
    *("#9aa3ad", "#7a4fa3", "#1c2733"),
)

_STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "thermoflock",
    "text.parse_math": False,
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "grid.color": "#e8ebee",
    "legend.frameon": False,
    "lines.linewidth": 1.4,
}


@contextmanager
def chart(height_in: float) -> Iterator[Figure]:
    """Draw and save inside the block."""
    with matplotlib.rc_context(_STYLE):
        yield Figure(figsize=(11, height_in), layout="constrained")


def days(time_s: Floats) -> Floats:
    """Unix times as matplotlib counts them."""
    return time_s / 86_400


def clock_axis(axes: Axes, start_s: float, end_s: float, zone: tzinfo) -> None:
    locator = AutoDateLocator(tz=zone, minticks=4, maxticks=12)  # type: ignore[no-untyped-call]
    formatter = ConciseDateFormatter(locator, tz=zone, show_offset=False)  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(formatter)
    axes.set_xlim(start_s / 86_400, end_s / 86_400)


def legend_above(axes: Axes) -> None:
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=5, borderaxespad=0)


def svg(figure: Figure) -> str:
    """An element to put in a page."""
    text = io.StringIO()
    figure.savefig(
        text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))
    )
    return text.getvalue()[text.getvalue().index("<svg") :]
