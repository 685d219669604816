"""The public cases of docs/speed.md, as arguments of whole commands."""

import subprocess
import sys
from pathlib import Path

import tomli_w

ERRORS = "--setup-mm 3 --directions axes --rbe 1.1"
NECK = "--target PTV70 --dose-gy 70 --range-percent 3 --spot-mm 7"

ARGUMENTS = {
    "pt_200": f"necks/pt_200.mat {NECK}",
    "pt_236": f"necks/pt_236.mat {NECK}",
    "lung_113": "lung_113 --target Tumor_c40 --dose-gy 60 --range-percent 3.5",
    "head": "dcpt_head --target CTV --dose-gy 60 --range-percent 3.5",
    "sarcoma": "sts_004 --target GTV_Mass_CT --dose-gy 50 --range-percent 3.5",
    "lung": "lung --range-percent 3.5",
}

NECK_GOALS = [
    "SpinalCord D0.1cc <= 45 Gy",
    "Brainstem D0.1cc <= 54 Gy",
    "PTV70 D95 >= 66.5 Gy",
    "PTV63 D95 >= 59.9 Gy",
    "PTV56 D95 >= 53.2 Gy",
    "PTV70 D2 <= 74.9 Gy",
    "RightParotid mean <= 20 Gy",
    "Larynx mean <= 40 Gy",
    "Esophagus mean <= 30 Gy",
]


def usual_goals(target):
    return [f"{target} D98 >= 95%", f"{target} D2 <= 107%"]


def dcpt_machine(data, folder, **more):
    """Write the machine file of the head's own plan into a folder."""
    table = {
        "beam_model": str((data / "dcpt_ramp" / "DCPT_beam_model__v2.csv").absolute()),
        "model_plane_mm": 500,
        "source_mm": [2000, 2560],
        "range_shifters": [{"name": "RS_5CM", "wet_mm": 57}],
    }
    (file := folder / "dcpt.toml").write_text(tomli_w.dumps(table | more), "utf-8")
    return file


def add_options(parser):
    parser.add_argument("--data", type=Path, required=True, help="the folder of the cases")
    parser.add_argument("--library", type=Path, required=True, help="MCsquare's beam library")


def plan_words(options, patient, goals):
    """Return the command that meets some goals, without its beams and its folder."""
    words = ["plan", *ARGUMENTS[patient].split(), *ERRORS.split(), "--meet-goals"]
    words.append("--no-monte-carlo")  # A later --monte-carlo overrides it.
    return [*words, "--machine", options.library.absolute(), *(f"--goal={g}" for g in goals)]


def scenmargin(options, *words):
    """Run a command in the data's folder. If it fails, end with its message."""
    command = [sys.executable, "-m", "scenmargin_plugin", *map(str, words)]
    done = subprocess.run(command, cwd=options.data, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
