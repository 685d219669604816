"""One look for every picture: Okabe and Ito's colour-blind palette, and fonts for any script."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, fontManager, get_font
from matplotlib.text import Text

from ..evaluation.results import Measurements
from ..text.files import printable

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":")

#: Those that stand out on a CT and on a dose wash.
_CONTOUR_COLOURS = ("#D55E00", "#FFFFFF", "#CC79A7", "#56B4E9", "#E69F00")
_OUTER_COLOUR = "#BBBBBB"


def make_legible(artist: Artist) -> None:
    """Give each text within an artist the installed fonts that have what its own font lacks."""
    for text in artist.findobj(Text):
        if not text.get_text().isascii():
            available = _characters(findfont(text.get_fontproperties()))
            others = [_family_with(char) for char in text.get_text() if ord(char) not in available]
            text.set_fontfamily(
                list(dict.fromkeys([*text.get_fontfamily(), *filter(None, others)]))
            )


@cache
def _characters(path: str) -> frozenset[int]:
    return frozenset(get_font(path).get_charmap())


@cache
def _family_with(char: str) -> str | None:
    families = {
        font.name
        for font in fontManager.ttflist
        if font.style == "normal"
        and font.weight in (400, "normal")
        and "Last Resort" not in font.name
    }
    for family in sorted(families, key=lambda name: ("Sans" not in name, name)):
        # Some installed fonts are bitmaps, or have been removed since matplotlib listed them.
        with suppress(OSError, RuntimeError, ValueError):
            path = findfont(FontProperties(family=[family]), fallback_to_default=False)
            if get_font(path).get_char_index(ord(char)):
                return family
    return None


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
