"""Chosen beams against all pairs, and against the usual ones.

    python benchmarks/beams.py lung_113 lung pt_200 pt_236 head --data FOLDER --library FILE \\
        --keep FOLDER

Every plan is a whole command. Its outcome is kept, so the hours that all pairs take can be
interrupted. docs/speed.md says what the data folder holds, and where the beam library comes from.
"""

import argparse
import itertools
import json
import sys
import tempfile
import time
from pathlib import Path

from patients import NECK_GOALS, add_options, plan_words, scenmargin, usual_goals

ALL_PAIRS = [f"{a},{b}" for a, b in itertools.combinations(range(0, 360, 20), 2)]

# The usual arrangements, written down before any search had run. For a neck: two
# anterior obliques and a posterior beam; the same upside down; four obliques. For the head, whose
# target lies under the upper side: a fan of three; two obliques; the vertical and a lateral.
NECK_BEAMS = ["50,180,310", "0,150,210", "60,120,240,300"]
HEAD_BEAMS = ["300,0,60", "330,30", "0,90"]

#: For each case: its goals, what is chosen for it, and the beams that it is set beside.
CASES = {
    "lung_113": (usual_goals("Tumor_c40"), "auto:2", ALL_PAIRS),
    "lung": (usual_goals("CTV"), "auto:2", ALL_PAIRS),
    "pt_200": (NECK_GOALS, "auto", NECK_BEAMS),
    "pt_236": (NECK_GOALS, "auto", NECK_BEAMS),
    "head": ([*usual_goals("CTV"), "BrainStem D0.03cc <= 54 Gy"], "auto", HEAD_BEAMS),
}


def outcome(options, case, gantry, label=""):
    """Return what one command achieves, and how long it takes."""
    kept = options.keep / f"{case}-{label}{gantry.replace(':', '')}.json"
    if not kept.exists():
        print(f"Planning {case} with {gantry} ...", file=sys.stderr)
        with tempfile.TemporaryDirectory() as out:
            words, start = plan_words(options, case, CASES[case][0]), time.perf_counter()
            scenmargin(options, *words, "--gantry", gantry, "--out", out)
            result = json.loads(Path(out, "result.json").read_text("utf-8"))
        (plan,) = result["plans"].values()
        found = {
            "gantry": ",".join(f"{angle:g}" for angle in result["settings"]["gantry"]),
            "met": [goal["met"] for goal in plan["goals"]],
            "missed": [f"{g['goal']}: {g['value']:.1f}" for g in plan["goals"] if not g["met"]],
            "outside_gy_l": plan["integral_outside_gy_l"][0],
            "seconds": time.perf_counter() - start,
            "declined": (result["beam_choice"] or {}).get("declined"),
        }
        kept.write_text(json.dumps(found), "utf-8")
    return json.loads(kept.read_text("utf-8"))


def rank(found):
    """Goals count first, in their order, and then the dose outside the targets."""
    return [not met for met in found["met"]], found["outside_gy_l"]


def cells(found):
    met = f"{sum(found['met'])} of {len(found['met'])} {'; '.join(found['missed'])}"
    return f"{found['gantry']} | {met} | {found['outside_gy_l']:.1f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", choices=CASES)
    add_options(parser)
    parser.add_argument("--keep", type=Path, required=True)
    options = parser.parse_args()
    options.keep.mkdir(exist_ok=True)
    for case in options.cases:
        _, auto, given = CASES[case]
        rivals = sorted((outcome(options, case, gantry) for gantry in given), key=rank)
        chosen = outcome(options, case, auto)
        again = outcome(options, case, chosen["gantry"], "again-")
        print(f"| `{case}` | chosen: {cells(chosen)} |")
        for rival in rivals[:3]:
            print(f"| | {cells(rival)} |")
        seconds = chosen["seconds"], again["seconds"]
        print("{:.0f} s, and {:.0f} s with those beams given".format(*seconds))
        print(f"Declined: {chosen['declined']}", flush=True)


if __name__ == "__main__":
    main()
