"""Rigid and deformable registration of CT to CT, by SimpleITK.

Both seek the map T that minimises ``sum((moving(T(x)) - fixed(x))**2)``. The rigid one descends
along the gradient. The deformable one alternates a step with a Gaussian smoothing of the field:
Thirion's demons, Med. Image Anal. 2 (1998) 243. Each finds a local optimum.
"""

import numpy as np
import SimpleITK as sitk
from scipy.ndimage import uniform_filter

from ...model.geometry import VoxelGrid
from ...model.itk import as_image, resampled, within_thread_limit
from ...model.warp import Warp
from ...text.units import AIR_HU
from .scan import Scan

#: The finest level's step. A displacement is smooth, so it needs no finer one than this.
STEP_MM = 3.0

#: Metal must not outweigh tissue.
_MOST_HU = 1000

#: How many times coarser each level is, and its iterations.
_LEVELS = ((4, 60), (2, 40), (1, 15))

#: Each update is smoothed over so many of a level's voxels.
_UPDATE_SIGMA = 3.0
#: So is the whole displacement. More would hold a tumour back in a lung that shows no motion.
_FIELD_SIGMA = 0.3

#: Further digits of a displacement are noise, which would make a stored run several times as large.
_GRAIN_MM = 1 / 32


def coarse(hu: np.ndarray, grid: VoxelGrid, onto: VoxelGrid) -> np.ndarray:
    """Return CT numbers as they are registered: clipped, and averaged onto a coarser grid."""
    widths = 2 * np.rint(np.divide(onto.spacing_mm, grid.spacing_mm) / 2 - 0.25).astype(int) + 1
    smooth = uniform_filter(hu.clip(AIR_HU, _MOST_HU), widths[::-1], np.float32)
    return resampled(smooth, grid, onto, outside=AIR_HU)


@within_thread_limit()
def deformable(fixed: np.ndarray, moving: np.ndarray, grid: VoxelGrid) -> Warp:
    """Register two `coarse` cubes by symmetric demons, from coarse levels to fine."""
    images, field = [as_image(cube, grid) for cube in (fixed, moving)], None
    for factor, iterations in _LEVELS:
        factors = [min(factor, max(count // 8, 1)) for count in grid.size]
        level = [sitk.BinShrink(image, factors) for image in images]
        demons = sitk.FastSymmetricForcesDemonsRegistrationFilter()
        demons.SetNumberOfIterations(iterations)
        demons.SetMaximumRMSError(0)  # A small tumour's motion is lost in that mean.
        demons.SetStandardDeviations(_FIELD_SIGMA)
        demons.SmoothUpdateFieldOn()
        demons.SetUpdateFieldStandardDeviations(_UPDATE_SIGMA)
        if field is not None:
            level.append(sitk.Resample(field, level[0], useNearestNeighborExtrapolator=True))
        field = demons.Execute(*level)
    found = Warp.of(field)
    return Warp(found.grid, np.rint(found.vectors / _GRAIN_MM) * _GRAIN_MM)


@within_thread_limit()
def rigid(planning: Scan, scan: Scan) -> sitk.Transform:
    """Return the rigid motion from the planning CT's points to a scan's, wherever that lies."""
    images = []
    for image in (planning, scan):
        size = np.ceil(np.multiply(image.grid.size, image.grid.spacing_mm) / STEP_MM).astype(int)
        grid = VoxelGrid(tuple(size.tolist()), (STEP_MM,) * 3, image.grid.origin_mm)
        images.append(as_image(coarse(image.hu, image.grid, grid) - AIR_HU, grid))
    method = sitk.ImageRegistrationMethod()
    method.SetInitialTransform(sitk.CenteredTransformInitializer(*images, sitk.Euler3DTransform()))
    method.SetMetricAsMeanSquares()
    method.SetInterpolator(sitk.sitkLinear)
    method.SetOptimizerAsRegularStepGradientDescent(2.0, 0.005, 200, 0.7)
    method.SetOptimizerScalesFromPhysicalShift()
    method.SetShrinkFactorsPerLevel([3, 2, 1])
    method.SetSmoothingSigmasPerLevel([2 * STEP_MM, STEP_MM, 0])
    return method.Execute(*images)
