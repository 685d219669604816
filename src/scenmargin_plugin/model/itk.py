"""SimpleITK's images and their files. On Windows it can open only paths that are ASCII."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from ..runtime.parallel import N_THREADS
from ..text.messages import InputError, counted
from .geometry import VoxelGrid


def as_image(cube: np.ndarray, grid: VoxelGrid) -> sitk.Image:
    image = sitk.GetImageFromArray(cube.reshape(grid.shape))
    image.SetOrigin(grid.origin_mm)
    image.SetSpacing(grid.spacing_mm)
    return image


def scratch() -> tempfile.TemporaryDirectory[str]:
    """Return a temporary folder with an ASCII path. The usual one holds the user's name."""
    for place in (tempfile.gettempdir(), *map(os.environ.get, ("PUBLIC", "ProgramData"))):
        if place and place.isascii():
            with suppress(OSError):
                return tempfile.TemporaryDirectory(dir=place)
    return tempfile.TemporaryDirectory()


@contextmanager
def plainly_named(path: Path) -> Iterator[Path]:
    """Yield a file or folder under an ASCII path: itself, or a copy."""
    if str(path.absolute()).isascii():
        yield path
        return
    with scratch() as folder:
        if path.is_dir():
            yield shutil.copytree(path, Path(folder, "case"))
            return
        # A header, such as an .mhd, names a data file beside it.
        for other in path.parent.iterdir():
            if other.stem == path.stem and other != path and other.is_file():
                shutil.copyfile(other, Path(folder, other.name))
        name = path.name.encode("ascii", "replace").replace(b"?", b"_").decode()
        yield shutil.copyfile(path, Path(folder, name))


def read_image(path: Path, kind: int = sitk.sitkFloat64, components: int = 1) -> sitk.Image:
    if not path.is_file():
        raise InputError(f"There is no image file {str(path)!r}.")
    reader = sitk.ImageFileReader()
    reader.SetOutputPixelType(kind)
    try:
        with plainly_named(path) as plain:
            reader.SetFileName(str(plain))
            reader.ReadImageInformation()
            # The reader would make a grey value of several, and say nothing.
            if (found := reader.GetNumberOfComponents()) != components:
                values = counted(found, "value")
                raise InputError(f"{path} has {values} a voxel, and needs {components}.")
            return reader.Execute()
    except RuntimeError as error:
        raise InputError(
            f"The image {str(path)!r} cannot be read. Save it as NIfTI, NRRD or MetaImage."
        ) from error


def write_image(image: sitk.Image, path: Path) -> None:
    """Write an image whose own name is ASCII."""
    try:
        if str(path.absolute()).isascii():
            sitk.WriteImage(image, path)
            return
        with scratch() as folder:
            sitk.WriteImage(image, plain := Path(folder, path.name))
            shutil.copyfile(plain, path)
    except RuntimeError as error:
        raise OSError(
            f"{path.name} cannot be written in {path.parent}. Is the disk full?"
        ) from error


@contextmanager
def within_thread_limit() -> Iterator[None]:
    """Keep SimpleITK's filters to as many threads as the plugin's own loops have."""
    usual = sitk.ProcessObject.GetGlobalDefaultNumberOfThreads()
    sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(min(usual, N_THREADS))
    try:
        yield
    finally:
        sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(usual)


@within_thread_limit()
def resampled(
    cube: np.ndarray,
    grid: VoxelGrid,
    onto: VoxelGrid,
    transform: sitk.Transform | None = None,
    outside: float | None = 0,
) -> np.ndarray:
    """Read a cube where a transform takes another grid's voxels. A mask stays a mask.

    Beyond the cube lies the value `outside`, or with None the nearest voxel's.
    """
    is_mask = cube.dtype == bool
    image = sitk.Resample(
        as_image(cube.view(np.uint8) if is_mask else cube, grid),
        onto.size,
        transform or sitk.Transform(),
        sitk.sitkNearestNeighbor if is_mask else sitk.sitkLinear,
        onto.origin_mm,
        onto.spacing_mm,
        defaultPixelValue=outside or 0,
        useNearestNeighborExtrapolator=outside is None,
        outputPixelType=sitk.sitkUInt8 if is_mask else sitk.sitkFloat32,
    )
    return sitk.GetArrayFromImage(image).view(bool if is_mask else np.float32)


def grid_of(image: sitk.Image) -> VoxelGrid:
    if not np.allclose(image.GetDirection(), np.eye(3).ravel(), atol=1e-6):
        raise InputError(
            "The image axes are not those of LPS, which the toolkit's ray tracer needs. "
            "scenmargin_plugin.load_case reorients a case."
        )
    return VoxelGrid(image.GetSize(), image.GetSpacing(), image.GetOrigin())


def in_lps(image: sitk.Image, subject: str) -> sitk.Image:
    """Reorder the voxels along the LPS axes."""
    image = sitk.DICOMOrient(image, "LPS")
    if not np.allclose(image.GetDirection(), np.eye(3).ravel(), atol=1e-6):
        raise InputError(f"{subject} is oblique; resample it along the patient's axes.")
    return image
