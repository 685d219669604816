"""One look for every picture, in Okabe and Ito's colours, which suit colour-blind readers."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..evaluation.results import Measurements
from ..text.files import printable
from .fonts import make_legible

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":")

#: Those that stand out on a CT and on a dose wash.
_CONTOUR_COLOURS = ("#D55E00", "#FFFFFF", "#CC79A7", "#56B4E9", "#E69F00")
_OUTER_COLOUR = "#BBBBBB"


def line_style(number: int) -> dict[str, Any]:
    """Return a colour and a dash; the dashes keep lines apart in grey print too."""
    return {"color": COLOURS[number % len(COLOURS)], "linestyle": _DASHES[number % len(_DASHES)]}


def contour_styles(results: Measurements) -> dict[str, dict[str, Any]]:
    inner = [name for name in results.shown if name not in results.outer]
    styles = {
        name: {"color": _OUTER_COLOUR, "linestyle": ":"}
        for name in results.shown
        if name in results.outer
    }
    count = len(_CONTOUR_COLOURS)
    return {
        name: {
            "color": _CONTOUR_COLOURS[n % count],
            "linestyle": _DASHES[n // count % len(_DASHES)],
        }
        for n, name in enumerate(inner)
    } | styles


def literal(text: str) -> str:
    """Escape a user's text, in which matplotlib would take dollar signs for mathematics."""
    return printable(text).replace("$", r"\$")


def add_legend(
    place: Axes | Figure, lines: Sequence[Any], labels: Sequence[str], **options: Any
) -> None:
    legend = place.legend(lines, ["-"] * len(labels), fontsize="small", **options)
    # Set afterwards, because matplotlib hides a label that begins with an underscore.
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(literal(label))
    make_legible(legend)
