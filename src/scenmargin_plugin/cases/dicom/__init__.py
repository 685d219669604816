"""A DICOM case: a CT series and the RT structure set drawn on it."""

from pathlib import Path

from pydicom import Dataset
from pyRadPlan import CT, StructureSet

from ...toolkit.anatomy import as_image
from ...toolkit.position import POSITION_KEY
from ..case import Case, check_size
from .image import read_image
from .scan import choose, scanned
from .structures import read_structures

#: What the files that are written for a case share with its CT. All may be empty but the UIDs.
SHARED_KEYWORDS = (
    "PatientName",
    "PatientID",
    "PatientBirthDate",
    "PatientSex",
    "StudyInstanceUID",
    "StudyDate",
    "StudyTime",
    "StudyID",
    "AccessionNumber",
    "ReferringPhysicianName",
    "FrameOfReferenceUID",
    "PositionReferenceIndicator",
)


def read_dicom(path: Path, series: str | None, structure_set: str | None) -> Case:
    with scanned(path) as files:
        slices, contoured = choose(files, series, structure_set)
        first, structures = slices[0].header, contoured.read()
        check_size(
            (len(slices), first.Rows, first.Columns),
            len(structures.get("StructureSetROISequence", [])),
        )
        image = read_image(slices, structures)
    cube = as_image(image.hu, image.grid)
    cube.SetMetaData(POSITION_KEY, image.position)
    ct = CT(cube_hu=cube)

    identity = Dataset()
    for keyword in SHARED_KEYWORDS:
        setattr(identity, keyword, str(first.get(keyword) or ""))
    identity.ReferencedSOPInstanceUID = structures.SOPInstanceUID
    cst = StructureSet(vois=read_structures(structures, image, ct), ct_image=ct)
    return Case(path.resolve().name.removesuffix(".zip"), ct, cst, identity)
