"""What DICOM registration objects say of the way from the planning CT to a further image.

An object's items each name a frame of reference, some images, or both. Where two series share a
frame, only the images tell them apart.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from pydicom import Dataset
from scipy.ndimage import distance_transform_edt

from ...model.geometry import interpolate
from ...model.warp import origins_of
from ...physics.images.scan import Scan
from ...runtime.arrays import Floats, Mask
from ...text.messages import InputError, notify
from .values import floats, numbers, text

_LONGEST_MM = 2000.0


def applied(matrix: Floats, points_mm: Floats) -> Floats:
    return np.asarray(points_mm @ matrix[:3, :3].T + matrix[:3, 3])


def is_rigid(matrix: Floats) -> bool:
    turn = matrix[:3, :3]
    return bool(np.allclose(turn @ turn.T, np.eye(3), atol=1e-3) and np.linalg.det(turn) > 0)


@dataclass(frozen=True, eq=False)
class Deformation:
    """Takes a point x of the registered image to ``post @ (pre @ x + vector(x))`` in the source."""

    name: str
    pre: Floats
    post: Floats
    #: From mm to the (x, y, z) index in the grid of vectors.
    to_cells: Floats
    #: (3, z, y, x), in mm. NaN where there is none.
    vectors: Floats
    #: True if the planning CT is the source, so that its points go the other way.
    is_reversed: bool = False

    @property
    def matrix(self) -> Floats:
        """The way from the planning CT without the vectors."""
        return np.linalg.inv(self.post @ self.pre) if self.is_reversed else self.post @ self.pre

    def __call__(self, points_mm: Floats) -> Floats:
        """Return where points of the planning CT lie in the image."""
        if not self.is_reversed:
            return applied(self.post, applied(self.pre, points_mm) + self._vectors_at(points_mm))
        back = np.linalg.inv(self.pre[:3, :3]).T
        return origins_of(lambda at: self._vectors_at(at) @ back, applied(self.matrix, points_mm))

    def is_defined(self, points_mm: Floats) -> Mask:
        cells = np.rint(applied(self.to_cells, self(points_mm) if self.is_reversed else points_mm))
        size = np.array(self.vectors.shape[:0:-1])
        nearest = tuple(cells.clip(0, size - 1).astype(int).T[::-1])
        within = ((cells >= -1) & (cells <= size)).all(axis=1)
        return np.asarray(within & ~np.isnan(self.vectors[0][nearest]))

    @cached_property
    def _filled(self) -> Floats:
        if not (missing := np.isnan(self.vectors).any(axis=0)).any():
            return self.vectors
        nearest = distance_transform_edt(missing, return_distances=False, return_indices=True)
        return np.ascontiguousarray(self.vectors[:, *nearest])

    def _vectors_at(self, points_mm: Floats) -> Floats:
        cells = applied(self.to_cells, points_mm)
        return np.column_stack([interpolate(component, cells, True) for component in self._filled])


def rigid_between(planning: Scan, scan: Scan) -> Floats | None:
    """Return the matrix that takes the planning CT's points to a scan's, if an object gives one."""
    found, by_frame = [], scan.frame != planning.frame
    for name, dataset in _objects(planning, scan):
        with _reading(name):
            items = list(dataset.get("RegistrationSequence") or [])
            moving = _item_of(scan, items, by_frame)
            others = [item for item in items if item is not moving]
            fixed = _item_of(planning, others, by_frame or not planning.slices)
            # Each item leads to the object's frame, and an image in that frame needs none.
            frame = text(dataset, "FrameOfReferenceUID")
            if (moving or (by_frame and frame == scan.frame)) and (
                fixed or frame == planning.frame
            ):
                matrix = np.linalg.solve(_item_matrix(moving), _item_matrix(fixed))
                found.append((bool(moving and _images(moving) & scan.slices), name, matrix))
    # One that names the image itself goes before one that names only its frame.
    found = [each for each in found if each[0]] or found
    for _, name, matrix in found:
        if not is_rigid(matrix):
            raise InputError(
                f"The registration {name} of {scan.name!r} scales or shears it. Export a rigid "
                "one, or pass --align-rigidly."
            )
        if not np.allclose(matrix, found[0][2], atol=1e-3):
            raise InputError(f"{name} contradicts the registration {found[0][1]}. Keep one.")
    return found[0][2] if found else None


def deformation_between(planning: Scan, scan: Scan) -> Deformation | None:
    found = []
    for name, dataset in _objects(planning, scan):
        with _reading(name):
            for item in dataset.get("DeformableRegistrationSequence") or []:
                if _links(dataset, item, planning, scan):
                    found.append(_deformation(name, item))
                elif _links(dataset, item, scan, planning):
                    found.append(replace(_deformation(name, item), is_reversed=True))
    # A planning system may export both directions.
    found = [each for each in found if not each.is_reversed] or found
    if len(found) > 1:
        raise InputError(
            f"{found[0].name} and {found[1].name} both deform {scan.name!r}. Keep one."
        )
    return found[0] if found else None


def mention_unused(planning: Scan, scan: Scan) -> None:
    if names := [name for name, _ in _objects(planning, scan)]:
        notify(
            f"No DICOM registration links {scan.name!r} to the planning CT, so it stays where it "
            f"was scanned. {', '.join(names):.100} must be of other images."
        )


def _objects(planning: Scan, scan: Scan) -> list[tuple[str, Dataset]]:
    both = (*planning.registrations, *scan.registrations)
    return list({text(header, "SOPInstanceUID"): (name, header) for name, header in both}.values())


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (AttributeError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"The registration {name} is damaged. Export it again.") from error


def _images(dataset: Dataset) -> set[str]:
    """Return the images that are named anywhere within a dataset."""
    return {
        text(item, "ReferencedSOPInstanceUID")
        for element in dataset.iterall()
        if element.keyword in ("ReferencedImageSequence", "ReferencedInstanceSequence")
        for item in element.value or []
    }


def _item_of(scan: Scan, items: list[Dataset], by_frame: bool) -> Dataset | None:
    named = [item for item in items if _images(item) & scan.slices]
    in_frame = [item for item in items if text(item, "FrameOfReferenceUID") == scan.frame]
    return next(iter(named or in_frame * by_frame), None)


def _item_matrix(item: Dataset | None) -> Floats:
    return _product(item.MatrixRegistrationSequence[0].MatrixSequence if item else [])


def _product(steps: list[Dataset] | None) -> Floats:
    matrix = np.eye(4)
    for step in steps or []:
        matrix = numbers(step, "FrameOfReferenceTransformationMatrix").reshape(4, 4) @ matrix
    if not np.allclose(matrix[3], (0, 0, 0, 1)) or not abs(np.linalg.det(matrix)) > 1e-6:
        raise ValueError("no transformation")
    return matrix


def _links(dataset: Dataset, item: Dataset, registered: Scan, source: Scan) -> bool:
    """Unlike a matrix, a deformation holds only for the two images that it was made for."""
    frames = text(dataset, "FrameOfReferenceUID"), text(item, "SourceFrameOfReferenceUID")
    sources = _images(item)
    others = _images(dataset) - sources
    if frames != (registered.frame, source.frame) or not _moves(item):
        return False
    if sources & registered.slices or (not sources and registered.frame == source.frame):
        return False
    pairs = (sources, source), (others, registered)
    return all(not (named and scan.slices) or named & scan.slices for named, scan in pairs)


def _moves(item: Dataset) -> bool:
    """The registered image often has an item too, which leaves it as it is."""
    steps = [item.get(f"{when}DeformationMatrixRegistrationSequence") for when in ("Pre", "Post")]
    moved = any(not np.allclose(_product(step), np.eye(4)) for step in steps)
    return moved or bool(item.get("DeformableRegistrationGridSequence"))


def _deformation(name: str, item: Dataset) -> Deformation:
    pre, post = (
        _product(item.get(f"{when}DeformationMatrixRegistrationSequence"))
        for when in ("Pre", "Post")
    )
    to_cells = np.eye(4)
    if not (grids := item.get("DeformableRegistrationGridSequence")):
        return Deformation(name, pre, post, np.diag([0.0, 0, 0, 1]), np.zeros((3, 2, 2, 2)))
    rows = numbers(grids[0], "ImageOrientationPatient").reshape(2, 3)
    to_cells[:3, :3] = (
        np.vstack((rows, np.cross(*rows))) / floats(grids[0], "GridResolution")[:, None]
    )
    to_cells[:3, 3] = -to_cells[:3, :3] @ numbers(grids[0], "ImagePositionPatient")
    vectors = np.frombuffer(grids[0].VectorGridData, "<f4").reshape(
        *grids[0].GridDimensions[::-1], 3
    )
    if not (np.isfinite(to_cells).all() and np.nanmax(np.abs(vectors)) < _LONGEST_MM):
        raise ValueError("no displacements")
    return Deformation(name, pre, post, to_cells, np.moveaxis(vectors, 3, 0).copy())
