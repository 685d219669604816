"""An image as it was read, and the parts of it that were not scanned.

They keep a CT number far below air's. So they travel with the cube, through every file format and
through the toolkit's objects, and any calibration table reads them as air.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from pydicom import Dataset
from scipy import ndimage

from ...model.geometry import VoxelGrid
from ...model.region import Region
from ...runtime.arrays import Floats, Mask
from ...text.units import AIR_HU

#: Between air and the lightest soft tissue.
SKIN_HU = -400

#: What the DICOM reader pads with. Scanners use -2000 to -8192.
PADDING_HU = -2048
#: No matter is below this.
LEAST_SCANNED_HU = -1500

#: Scanners round the edge of their field of view, each in its way.
_EDGE_PIXELS = 1.5

_WITHIN_SLICES = np.pad(ndimage.generate_binary_structure(2, 1)[None], [(1, 1), (0, 0), (0, 0)])


@dataclass(frozen=True, eq=False)
class Scan:
    name: str
    grid: VoxelGrid
    hu: np.ndarray
    #: Its own contours, of which there may be none.
    regions: Mapping[str, Region] = field(default_factory=dict)
    #: True for a phase of breathing.
    is_phase: bool = False
    #: For DICOM: the patient's ID, and the frame of reference.
    patient: str | None = None
    frame: str | None = None
    #: For DICOM: its slices' UIDs, and the registration objects beside it, with their files' names.
    slices: frozenset[str] = frozenset()
    registrations: tuple[tuple[str, Dataset], ...] = ()
    #: The tube voltage, or 0 if that is not known.
    kv: float = 0.0
    #: A phase's percentage of the cycle, or of the breath's depth.
    percent: float | None = None
    #: The structures whose density its file overrides.
    overridden: tuple[str, ...] = ()

    def is_same(self, other: "Scan") -> bool:
        """Padding may differ: a stored run keeps the value that it was read with."""
        pairs = zip(self.hu, other.hu, strict=False)
        return self.grid == other.grid and all(
            np.array_equal(*np.maximum(planes, AIR_HU)) for planes in pairs
        )


def unscanned_in(hu: np.ndarray) -> Mask:
    """Mark a cube's padding. The mask may be a read-only view."""
    if hu.min() < LEAST_SCANNED_HU:
        return from_the_border(hu < LEAST_SCANNED_HU)
    return np.broadcast_to(_air_coloured_padding(hu), hu.shape)


def from_the_border(marked: Mask) -> Mask:
    """Keep what reaches its slice's border. A streak beside metal does not."""
    if not marked.any():
        return marked
    labels, count = ndimage.label(marked, _WITHIN_SLICES)
    reaches = np.zeros(count + 1, dtype=bool)
    reaches[labels[:, [0, -1]]] = reaches[labels[:, :, [0, -1]]] = True
    reaches[0] = False
    return np.asarray(reaches[labels])


def blank_beyond(hu: np.ndarray, radii: Floats) -> Mask:
    """Mark the pixels outside a field of view, if they all hold one value that is no tissue.

    `radii` has each pixel's distance beyond the field's edge, in pixels.
    """
    blank = hu[:, radii > _EDGE_PIXELS]
    if not blank.size or not SKIN_HU > blank.min() == blank.max():
        return np.zeros(radii.shape, dtype=bool)
    return (radii > -_EDGE_PIXELS) & (hu == blank.flat[0]).all(axis=0)


def _air_coloured_padding(hu: np.ndarray) -> Mask:
    """Some makers pad the circle that fills a slice with air's value, and declare nothing."""
    _, rows, columns = hu.shape
    y, x = np.ogrid[:rows, :columns]
    radii = np.hypot(y - (rows - 1) / 2, x - (columns - 1) / 2) - max(rows, columns) / 2
    outside, rim = blank_beyond(hu, radii), hu[:, np.abs(radii + 2 * _EDGE_PIXELS) < 1]
    # A drawn phantom's air is as even inside that circle as outside. Scanned air is not.
    air = rim[rim < SKIN_HU]
    return outside & bool(air.size and np.mean(air != hu[0, 0, 0]) > 0.2)
