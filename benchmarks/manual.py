"""Makes every measured table of the manual again, and gathers them in OUT/tables.md.

A part that is finished is not run again.
"""

import argparse
import subprocess
import sys
from pathlib import Path

from patients import add_options

PTVS = ("PTV", "single-field PTV")
ROBUST = ("scenario_margin", "worst_case")


def parts(options):
    """Return each part's benchmark and arguments, by the page that shows its figures."""
    data = ("--data", options.data, "--library", options.library)
    study = ("study.py", options.out / "study")
    return {
        "speed": ("speed.py", "patients", "worst_case", *data),
        "doses_protons": ("accuracy.py", "tg119"),
        "doses_photons": ("accuracy.py", "tg119", "--radiation", "photons"),
        "doses_mcsquare": (
            *("monte_carlo.py", options.mcsquare, "water", "slab", "lung_113"),
            *("--data", options.data, "--keep", options.out / "mcsquare"),
        ),
        "comparison": (*study, "lung_113", "pt_200", *data, "--plans", *PTVS, *ROBUST),
        "comparison_larynx": (*study, "larynx_60", *data, "--plans", *ROBUST),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=lambda text: Path(text).resolve())
    add_options(parser)
    parser.add_argument("--mcsquare", type=Path, required=True, help="the folder of MCsquare")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    sections = []
    for name, (script, *words) in parts(options).items():
        kept = options.out / f"{name}.txt"
        if not kept.exists():
            print(f"Measuring {name} ...", flush=True)
            command = [sys.executable, Path(__file__).with_name(script), *words]
            printed = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
            kept.write_text(printed, "utf-8")
        sections.append(f"## {name}\n\n{kept.read_text('utf-8')}")
    (options.out / "tables.md").write_text("\n".join(sections), "utf-8")


if __name__ == "__main__":
    main()
