"""The figures of docs/beams.md: chosen beams against all pairs, and against the usual ones.

    python benchmarks/beams.py lung_113 lung pt_200 pt_236 head --data FOLDER --library FILE \\
        --keep FOLDER

Every plan is a whole command. Its outcome is kept, so the hours that all pairs take can be
interrupted. docs/speed.md says what the data folder holds, and where the beam library comes from.
"""

import argparse
import itertools
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ALL_PAIRS = [f"{a},{b}" for a, b in itertools.combinations(range(0, 360, 20), 2)]

# The usual arrangements, written down before any search had run. For a neck: two
# anterior obliques and a posterior beam; the same upside down; four obliques. For the head, whose
# target lies under the upper side: a fan of three; two obliques; the vertical and a lateral.
NECK_BEAMS = ["50,180,310", "0,150,210", "60,120,240,300"]
HEAD_BEAMS = ["300,0,60", "330,30", "0,90"]

SHARED = "--meet-goals --setup-mm 3 --directions axes --rbe 1.1"
NECK = "--target PTV70 --dose-gy 70 --range-percent 3 --spot-mm 7 --goals necks/pt_200_goals.txt"
LUNG = "--target Tumor_c40 --dose-gy 60 --range-percent 3.5"
HEAD = "--target CTV --dose-gy 60 --range-percent 3.5"
HEAD_GOALS = ["CTV D98 >= 95%", "CTV D2 <= 107%", "BrainStem D0.03cc <= 54 Gy"]

#: For each case: its arguments, what is chosen for it, and the beams that it is set beside.
CASES = {
    "lung_113": (["lung_113", *LUNG.split()], "auto:2", ALL_PAIRS),
    "lung": (["lung", "--range-percent", "3.5"], "auto:2", ALL_PAIRS),
    "pt_200": (["necks/pt_200.mat", *NECK.split()], "auto", NECK_BEAMS),
    "pt_236": (["necks/pt_236.mat", *NECK.split()], "auto", NECK_BEAMS),
    "head": (
        ["dcpt_head", *HEAD.split(), *(f"--goal={g}" for g in HEAD_GOALS)],
        "auto",
        HEAD_BEAMS,
    ),
}


def outcome(options, case, gantry, label=""):
    """Return what one command achieves, and how long it takes."""
    kept = options.keep / f"{case}-{label}{gantry.replace(':', '')}.json"
    if not kept.exists():
        print(f"Planning {case} with {gantry} ...", file=sys.stderr)
        with tempfile.TemporaryDirectory() as out:
            words = [*CASES[case][0], *SHARED.split(), "--machine", options.library.absolute()]
            command = [sys.executable, "-m", "scenmargin_plugin", "plan", *words]
            start = time.perf_counter()
            done = subprocess.run(
                [*command, "--gantry", gantry, "--out", out],
                cwd=options.data,
                capture_output=True,
                text=True,
            )
            if done.returncode:
                sys.exit(done.stderr)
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
    for name in ("--data", "--library", "--keep"):
        parser.add_argument(name, type=Path, required=True)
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
