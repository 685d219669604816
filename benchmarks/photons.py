"""The paper's claim that a static dose gives the PTV plan: five photon beams on TG119.

python benchmarks/photons.py
"""

import warnings

import numpy as np

import scenmargin_plugin as sm

MARGINS = ["geometric_margin", "scenario_margin"]
BEAMS = {"radiation": "photons", "gantry": [0, 72, 144, 216, 288]}


def rows(structures, modes):
    results = sm.compare("tg119", modes, structures=structures, **BEAMS)
    ptv, whole_gy = results.plans[MARGINS[0]], results.prescriptions_gy["OuterTarget"]
    dosed = ptv.dose > whole_gy / 2
    for mode, plan in results.plans.items():
        target, core = plan.indices["OuterTarget"], plan.indices["Core"]
        apart = 100 * np.abs(plan.dose - ptv.dose)[dosed] / whole_gy
        print(
            f"| {', '.join(structures)} | `{mode}` "
            f"| {target['D98'][0]:.1f}, {target['D98'].min():.1f} "
            f"| {target['D2'].max():.1f} | {core['D2'].max():.1f} "
            f"| {plan.integral_outside_gy_l[0]:.1f} "
            f"| {apart.mean():.1f}, {np.percentile(apart, 95):.1f} |"
        )


def main():
    warnings.simplefilter("ignore", sm.Notice)
    print("| Margins on | Mode | D98 | Worst D2 | Core D2 | Outside | From the PTV plan |")
    print("|---|---|--:|--:|--:|--:|--:|")
    rows(["OuterTarget"], [*MARGINS, "nominal"])
    rows(["OuterTarget", "Core"], MARGINS)


if __name__ == "__main__":
    main()
