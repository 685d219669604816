"""Everything about a run that is known, and checked, before any dose is calculated."""

import hashlib
import json
import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any

import SimpleITK as sitk
from pyRadPlan import CT, Plan, StructureSet

from ..cases.load import PathLike, read_case
from ..cases.overrides import with_chosen_overrides
from ..dicom.plan_reader import IonPlan, read_plan
from ..images.image import Series
from ..toolkit.anatomy import region_of
from ..toolkit.case import Case, position_of
from ..toolkit.density import as_tables, overrides_of
from ..toolkit.engines.choice import engine_for
from ..toolkit.engines.route import Route, check_takes_images
from ..toolkit.images import series_of, unfolded
from ..toolkit.machines.plans import machine_of
from .imported import account_of, settings_from
from .matching import check_image_settings, matched_images
from .prescription import (
    objective_entries,
    planned_structures,
    prescribe,
    prescriptions,
    takes_defaults,
    with_hot_spot_limit,
)
from .settings import COURSE_KEYS, READING_KEYS, Settings, as_layer, merge, read_config

logger = logging.getLogger(__name__)

CaseLike = PathLike | tuple[CT, StructureSet]


@dataclass(frozen=True)
class Setup:
    #: Its structure set carries the run's objectives.
    case: Case
    settings: Settings
    pln: Plan
    route: Route
    #: The settings file.
    config: Path | None = None
    imported: IonPlan | None = None
    #: True if the objectives are the default ones.
    has_defaults: bool = False

    @cached_property
    def prescriptions_gy(self) -> dict[str, float | None]:
        return prescriptions(self.case.cst, self.settings.dose_gy, self.settings.target)

    @cached_property
    def record(self) -> dict[str, Any]:
        """The settings as plain data, with the objectives that are in force."""
        objectives = objective_entries(self.case.cst)
        settings = {**self.settings.model_dump(), "objectives": objectives}
        if self.imported:
            settings["imported"] = account_of(self.imported, planned_structures(self.case.cst))
        return dict(json.loads(json.dumps(settings, default=_describe)))

    @cached_property
    def fingerprint(self) -> str:
        """A digest of all that decides a mode's weights."""
        ct, vois = self.case.ct, self.case.cst.vois
        # A search reads its goals in the final calculation.
        judging = (
            []
            if self.settings.searches or self.imported
            else ["goals", "eval_mm", "seed", *COURSE_KEYS]
        )
        facts = {
            "release": version("scenmargin-plugin"),
            "settings": self.record | dict.fromkeys(["mode", *judging, *READING_KEYS]),
            "images": [
                (own.hu, own.warp.vectors, [(r.low, r.mask) for r in own.regions.values()])
                for own in series_of(self.pln).images
            ],
            "machine": machine_of(self.pln).label,
            "imported": self.imported and self.imported.weights,
            "ct": [ct.cube_hu, position_of(ct), as_tables(overrides_of(ct))],
            "structures": [
                (
                    voi.name,
                    voi.voi_type,
                    voi.overlap_priority,
                    region.low,
                    region.mask.shape,
                    region.mask,
                )
                for voi in vois
                for region in [region_of(voi)]
            ],
        }
        return hashlib.sha256(json.dumps(facts, default=_describe).encode()).hexdigest()[:16]


def _describe(value: Any) -> Any:
    """Give JSON a stand-in for an image or an array that changes whenever it does."""
    if isinstance(value, sitk.Image):
        layout = value.GetSize(), value.GetSpacing(), value.GetOrigin(), value.GetDirection()
        return f"image {hashlib.sha1(sitk.GetArrayViewFromImage(value)).hexdigest()} {layout}"
    if hasattr(value, "tobytes"):
        return f"array {hashlib.sha1(value.tobytes()).hexdigest()}"
    return repr(value)


def set_up(
    case: CaseLike,
    config: PathLike | None,
    overrides: Mapping[str, Any],
    objectives_required: bool = True,
    optimised: bool = True,
) -> Setup:
    """Read the case, and settle the settings: the phantom's, then the file's, then `overrides`."""
    file, flags = read_config(Path(config)) if config else {}, as_layer(overrides)
    early = merge(file, flags)
    early.toolkit_plan()  # Faults in the settings show before a large case is read.
    logger.info("Reading the case")
    loaded = (
        Case("case", *case)
        if isinstance(case, tuple)
        else read_case(case, early.series, early.structure_set, early.fractions)
    )
    phases = Series()
    if loaded.ct.num_of_ct_scen > 1:
        ct, cst, pln = unfolded(loaded.ct, loaded.cst, early.toolkit_plan())
        loaded, phases = replace(loaded, ct=ct, cst=cst), series_of(pln)
    layers = [as_layer(loaded.defaults, loaded.folder), file, flags]
    settings = merge(*layers)
    loaded = with_chosen_overrides(loaded, settings.density_overrides)
    imported = read_plan(settings.plan, loaded, settings.machine) if settings.plan else None
    if imported:
        layers.append(settings_from(imported, loaded, settings, [*file, *flags]))
        settings = merge(*layers)
    route = engine_for(settings.toolkit_plan()).route(loaded.ct)
    settings = with_hot_spot_limit(settings, loaded, route)
    pln = settings.toolkit_plan()
    if not (optimised and (objectives_required or settings.objectives or settings.dose_gy)):
        return Setup(loaded, settings, pln, route, imported=imported)

    def last_to_give(key: str) -> int:
        return max((n for n, layer in enumerate(layers) if layer.get(key)), default=-1)

    folder = [loaded.folder, Path(config or ".").parent, Path()][last_to_give("objectives")]
    overruled = last_to_give("dose_gy") > last_to_give("objectives")
    cst = prescribe(loaded.cst, settings, route, folder, overruled)
    setup = Setup(
        replace(loaded, cst=cst),
        settings,
        pln,
        route,
        Path(config) if config else None,
        imported,
        takes_defaults(loaded.cst, settings),
    )
    return _with_images(setup, phases)


def _with_images(setup: Setup, series: Series) -> Setup:
    """Add the images that the settings name to those that the case came with."""
    settings = setup.settings
    check_image_settings(settings, bool(series.images))
    if not (settings.images or series.images):
        return setup
    check_takes_images(setup.route)
    series += Series(share_errors=settings.share_errors)
    if settings.images:
        series += matched_images(settings, setup.case, next(iter(setup.prescriptions_gy)), series)
    settings = settings.on_images(series)
    return replace(setup, settings=settings, pln=settings.toolkit_plan())
