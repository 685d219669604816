"""From an image as it was read to one in the planning CT's frame, with all its structures."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import SimpleITK as sitk
from scipy.ndimage import maximum_filter

from ...model.geometry import VoxelGrid, grid_over
from ...model.images import FurtherImage, RegistrationQuality
from ...model.itk import resampled
from ...model.region import Region
from ...model.warp import Carrier, Warp
from ...text.messages import folded
from ...text.units import AIR_HU
from .registration import STEP_MM, coarse, deformable
from .scan import SKIN_HU, Scan, unscanned_in

#: An image is kept this far around the planning CT's structures.
_AROUND_MM = 30.0

#: Tissue this near to a carried outer contour is the patient's.
_SKIN_ERROR_MM = 4.0


@dataclass(frozen=True, eq=False)
class ImageMatcher:
    """The planning CT, as further images are matched to it."""

    scan: Scan
    outer: Collection[str]
    #: True if what lies outside the structures stops the beams too, so that all of it is needed.
    counts_outside: bool = False

    @cached_property
    def patient(self) -> Region:
        return Region.union(self.scan.regions.values())

    @cached_property
    def _box_mm(self) -> np.ndarray:
        return self.patient.grid.ends_mm() + np.array([[-_AROUND_MM], [_AROUND_MM]])

    def _kept_mm(self, scanned: VoxelGrid) -> np.ndarray:
        """Return the corners of all that the beams may meet. Where air counts, none is added."""
        if not self.counts_outside:
            return self._box_mm
        corners_mm = np.vstack([scanned.ends_mm().clip(*self._box_mm), self.scan.grid.ends_mm()])
        return np.array([corners_mm.min(axis=0), corners_mm.max(axis=0)])

    @cached_property
    def field_grid(self) -> VoxelGrid:
        """The grid on which displacements are kept."""
        steps = VoxelGrid((1, 1, 1), (STEP_MM,) * 3, self.scan.grid.origin_mm)
        return grid_over(self._box_mm, steps)

    @cached_property
    def _coarse(self) -> np.ndarray:
        return coarse(self.scan.hu, self.scan.grid, self.field_grid)

    @cached_property
    def _foreign(self) -> Region:
        """What is solid and in no structure, such as a couch that is left out."""
        return Region.of(self.scan.grid, self.scan.hu > SKIN_HU).without(self.patient)

    def image_of(
        self, scan: Scan, aligned: sitk.Transform | None, warp: Warp | None
    ) -> FurtherImage:
        """`aligned` takes the planning CT's points to the scan's. Without a warp, one is found."""
        # Its own voxels are kept, unless it is turned.
        origin_mm = (aligned or sitk.Transform()).GetInverse().TransformPoint(scan.grid.origin_mm)
        scanned = replace(scan.grid, origin_mm=origin_mm)
        grid = grid_over(self._kept_mm(scanned), scanned)
        wide, fixed = self.field_grid, self._coarse
        hu = resampled(_scanned(scan), scan.grid, grid, aligned, np.nan)
        if (unscanned := np.isnan(hu)).any():
            filling = resampled(self.scan.hu, self.scan.grid, grid, outside=AIR_HU)
            hu[unscanned] = np.maximum(filling[unscanned], AIR_HU)
        hu = np.rint(hu, out=hu).clip(-32768, 32767, out=hu).astype(np.int16)
        moving = coarse(hu, grid, wide)
        warp = warp or deformable(fixed, moving, wide)

        carry, missing = Carrier(warp, grid), Region.of(grid, unscanned)
        drawn = {folded(name): region for name, region in scan.regions.items() if region.count}
        regions, overlaps = {}, {}
        for name, region in self.scan.regions.items():
            regions[name] = carried = carry(region)
            if contoured := drawn.get(folded(name)):
                contoured = Region.of(
                    grid, resampled(contoured.mask, contoured.grid, grid, aligned)
                )
                contoured = Region.union([contoured, carried.within(missing)])
                # One that lies off the grid, or between its voxels, is carried after all.
                regions[name], overlaps[name] = (
                    contoured if contoured.count else carried,
                    _dice(contoured, carried),
                )
            elif name in self.outer:
                regions[name] = _to_the_skin(carried, hu, carry(self._foreign))

        back = resampled(
            moving, wide, wide, sitk.DisplacementFieldTransform(warp.as_field()), AIR_HU
        )
        tissue = _dice(*(Region.of(wide, cube > SKIN_HU) for cube in (fixed, back)))
        quality = RegistrationQuality(overlaps, tissue, warp.folded_share(self.patient))
        lacking = Region.of(wide, resampled(unscanned, grid, wide))
        return FurtherImage(scan.name, scan.is_phase, grid, hu, lacking, regions, warp, quality)


def _scanned(scan: Scan) -> np.ndarray:
    """Return the CT numbers, with NaN for padding."""
    padding = unscanned_in(scan.hu)
    return np.where(padding, np.float32(np.nan), scan.hu) if padding.any() else scan.hu


def _dice(one: Region, other: Region) -> float:
    return 2 * one.within(other).count / (one.count + other.count or 1)


def _to_the_skin(outer: Region, hu: np.ndarray, foreign: Region) -> Region:
    """Add the tissue that a carried outer contour just misses, which would count as vacuum."""
    image = outer.image
    widths = 2 * np.ceil(_SKIN_ERROR_MM / np.array(image.spacing_mm[::-1])).astype(int) + 1
    near = maximum_filter(outer.whole(), widths)
    return Region.union([outer, Region.of(image, near & (hu > SKIN_HU)).without(foreign)])
