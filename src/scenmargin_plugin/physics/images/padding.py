"""The parts of a CT's slices that were not scanned.

They keep a CT number far below air's. So they travel with the cube, through every file format and
through the toolkit's objects, and any calibration table reads them as air.
"""

import numpy as np
from scipy import ndimage

from ...runtime.arrays import Floats, Mask

#: Between air and the lightest soft tissue.
SKIN_HU = -400

#: What the DICOM reader pads with. Scanners use -2000 to -8192, and no matter is below the second.
PADDING_HU, LEAST_SCANNED_HU = -2048, -1500

#: Scanners round the edge of their field of view, each in its way.
_EDGE_PIXELS = 1.5

_WITHIN_SLICES = np.pad(ndimage.generate_binary_structure(2, 1)[None], [(1, 1), (0, 0), (0, 0)])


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
