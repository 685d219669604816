"""Writing a phantom's folder."""

from pathlib import Path

from ..io.cases import PathLike, read_case
from ..io.dicom.phantom import FILE_PATTERNS, write_phantom
from ..io.phantoms import breathing_of
from ..io.scans import later_phases, phantom_file
from ..model.itk import write_image
from ..text.messages import counted
from .folder import check_free, claimed, staged


def export_phantom(name: PathLike, *, out: PathLike, overwrite: bool = False) -> str:
    """Write a phantom as a DICOM CT and structure set; one that moves, as a 4DCT.

    Returns a line that says what was written.

    Examples
    --------
    >>> said = export_phantom("slab", out="slab_dicom")
    """
    case, patterns = read_case(name), (*FILE_PATTERNS, "field_phase*.nii.gz")
    motion = breathing_of(file) if (file := phantom_file(name)) else None
    with claimed(folder := Path(out)):
        check_free(folder, patterns, overwrite)
        with staged(folder, replacing=patterns) as staging:
            write_phantom(staging, case, later_phases(name, case) if motion else ())
            fields = motion.fields(case.grid) if motion else ()
            for phase, field in enumerate(fields, start=1):
                write_image(field, staging / f"field_phase{phase:02}.nii.gz")
    phases = f" for each of {motion.phases} phases" if motion else ""
    structures = counted(len(case.structures), "structure")
    return f"Wrote {case.grid.size[2]} CT slices and {structures}{phases} to {out}."
