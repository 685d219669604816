"""The choice of beams, in words and round the patient."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any, Literal

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..physics.beams.directions import STEP_DEG, listed
from ..study.beam_choice import BeamChoice, DirectionRecord, directions_of
from ..text.files import printable
from .style import COLOURS, add_legend

CAPTION = (
    "Gantry angles as seen from the foot of the couch. A direction's cost is that of a trial plan "
    "with that beam alone; beams that cost much alone can still suit each other. Its change in "
    "depth is the 95th percentile over the targets, in the scenario where that is largest."
)

#: What each panel shows, and its title.
_PANELS: dict[Literal["cost", "depth_change_mm"], str] = {
    "cost": "Cost of the beam alone (the lowest is 1)",
    "depth_change_mm": "Change in depth under the errors (mm of water)",
}
_LINE, _CHOSEN = COLOURS[:2]
_HATCHES = ("////", "....", "xxxx", "\\\\\\\\", "++", "oo")


def choice_text(choice: BeamChoice) -> str:
    chosen, declined = choice.chosen, choice.declined
    text = (
        f"Beams: {listed(directions_of(chosen))}. They were chosen for the {choice.purpose} in "
        f"{choice.mode}, among {choice.trials} sets that were tried."
    )
    if chosen["gain_percent"] is not None:
        text += f" The last that was added lowered the cost by {chosen['gain_percent']:.1f} %."
    if declined:
        gain = declined["gain_percent"] or 0
        effect = f"{'lower' if gain > 0 else 'raise'} the cost by {abs(gain):.1f} %"
        text += f" One more, as {listed(directions_of(declined))}, would {effect}."
    return printable(text)


def choice_figure(choice: BeamChoice) -> Figure:
    """Return a row of panels for each couch angle."""
    rings = [
        (couch, list(ring)) for couch, ring in groupby(choice.directions, lambda d: d["couch"])
    ]
    figure = Figure(figsize=(9, 4.5 * len(rings) + 0.5), layout="constrained")
    rows = figure.subplots(len(rings), 2, squeeze=False, subplot_kw={"projection": "polar"})
    reasons = list(dict.fromkeys(filter(None, (d["obstacle"] for d in choice.directions))))
    legend: dict[str, Any] = {}
    for row, (couch, ring) in zip(rows, rings, strict=True):
        chosen = [one.gantry for one in directions_of(choice.chosen) if one.couch == couch]
        for ax, (key, title) in zip(row, _PANELS.items(), strict=True):
            top = 1.1 * max(d[key] or 0 for d in choice.directions) or 1
            ax.set(theta_zero_location="N", theta_direction=-1, ylim=(0, top))
            ax.set_thetagrids(range(0, 360, 30), fontsize="small")
            ax.tick_params(axis="y", labelsize="x-small")
            ax.set_rticks(MaxNLocator(5).tick_values(0, top)[1:-1])
            ax.set_rlabel_position(15)
            ax.set_title(
                title + (f"\ncouch {couch:g}°" if couch or len(rings) > 1 else ""), size="small"
            )
            _curve(ax, ring, [d[key] for d in ring], key == "cost")
            for angle in np.radians(chosen):
                (legend["chosen"],) = ax.plot([angle] * 2, [0, top], color=_CHOSEN, linewidth=2.5)
            for number, reason in enumerate(reasons):
                if angles := [d["gantry"] for d in ring if d["obstacle"] == reason]:
                    legend[reason] = _wedges(ax, angles, top, _HATCHES[number % len(_HATCHES)])
    place = {"loc": "outside lower center", "ncols": min(len(legend), 4), "frameon": False}
    add_legend(figure, list(legend.values()), list(legend), **place)
    return figure


def _curve(
    ax: Any, ring: Sequence[DirectionRecord], values: Sequence[float | None], marked: bool
) -> None:
    """Join the values that there are, but not across a direction that is barred."""
    known = [
        (np.radians(d["gantry"]), np.nan if value is None else value)
        for d, value in zip(ring, values, strict=True)
        if value is not None or d["obstacle"]
    ]
    ax.plot(
        *zip(*known, *known[:1], strict=True),
        color=_LINE,
        marker="o" if marked else "",
        markersize=3.5,
    )


def _wedges(ax: Any, gantry: Sequence[float], top: float, hatch: str) -> Any:
    look = {"color": "#F0F0F0", "edgecolor": "#AAAAAA", "linewidth": 0, "zorder": 0}
    return ax.bar(np.radians(gantry), top, np.radians(STEP_DEG), hatch=hatch, **look)[0]
