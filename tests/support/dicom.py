"""Small DICOM series, written without any of the plugin's code."""

import shutil
import subprocess

import numpy as np
import pytest
from pydicom import Dataset, FileMetaDataset
from pydicom.uid import CTImageStorage, ExplicitVRLittleEndian, RTStructureSetStorage, generate_uid

HEIGHTS = np.arange(-15.0, 16, 3)
PIXEL_MM, SIDE = 2.0, 32
FRAME, STUDY = "1.2.826.0.1.3680043.8.498.1", "1.2.826.0.1.3680043.8.498.2"


def anatomy(x, y, z):
    """Water that grows denser with z, and one bone that marks left, posterior and superior."""
    body = np.where((np.abs(x) < 26) & (np.abs(y) < 22), 2 * z, -1000)
    return np.where((x > 12) & (x < 20) & (y > 4) & (y < 16) & (z > 0), 1000, body)


def box(x, y, z, kind="CLOSED_PLANAR"):
    return kind, [(x[0], y[0], z), (x[1], y[0], z), (x[1], y[1], z), (x[0], y[1], z)]


def prism(x, y, heights, kind="CLOSED_PLANAR"):
    return [box(x, y, z, kind) for z in heights]


BODY = ("Body", "EXTERNAL", prism((-26, 26), (-22, 22), HEIGHTS))
CTV = ("CTV", "CTV", prism((-4, 10), (-8, 2), HEIGHTS[3:7]))


def make(**values):
    dataset = Dataset()
    for keyword, value in values.items():
        setattr(dataset, keyword, value)
    return dataset


def _instance(sop_class, modality, series, **values):
    shared = {
        "PatientName": "Test^Case",
        "PatientID": "P1",
        "StudyInstanceUID": STUDY,
        "FrameOfReferenceUID": FRAME,
    }
    dataset = make(
        SpecificCharacterSet="ISO_IR 192",
        SOPClassUID=sop_class,
        SOPInstanceUID=generate_uid(),
        Modality=modality,
        SeriesInstanceUID=series,
        **{**shared, **values},
    )
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    return dataset


def ct_series(
    heights=HEIGHTS, orientation=(1, 0, 0, 0, 1, 0), position="HFS", offset_hu=0, **values
):
    along, down = np.reshape(orientation, (2, 3)).astype(float)
    steps = PIXEL_MM * (np.arange(SIDE) - (SIDE - 1) / 2)
    points = steps[None, :, None] * along + steps[:, None, None] * down
    series, slices = generate_uid(), []
    for number, z in enumerate(heights, start=1):
        hu = anatomy(points[..., 0], points[..., 1], z) + offset_hu
        slices.append(
            _instance(
                CTImageStorage,
                "CT",
                series,
                InstanceNumber=number,
                PatientPosition=position,
                ImagePositionPatient=[f"{v:.6f}" for v in (*points[0, 0, :2], z)],
                ImageOrientationPatient=[f"{v:.8f}" for v in orientation],
                PixelSpacing=[PIXEL_MM, PIXEL_MM],
                SliceThickness=3,
                Rows=SIDE,
                Columns=SIDE,
                SamplesPerPixel=1,
                PhotometricInterpretation="MONOCHROME2",
                BitsAllocated=16,
                BitsStored=16,
                HighBit=15,
                PixelRepresentation=0,
                RescaleSlope=1,
                RescaleIntercept=-1024,
                PixelData=(hu + 1024).astype("<u2").tobytes(),
                **values,
            )
        )
    return slices


def structure_set(slices, rois=(BODY, CTV), frame=FRAME, **values):
    series = make(SeriesInstanceUID=slices[0].SeriesInstanceUID)
    study = make(RTReferencedSeriesSequence=[series])
    by_height = {round(float(s.ImagePositionPatient[2])): s.SOPInstanceUID for s in slices}

    def contour(kind, points):
        made = make(
            ContourGeometricType=kind,
            NumberOfContourPoints=len(points),
            ContourData=[f"{v:.4f}" for v in np.ravel(points)],
        )
        if uid := by_height.get(round(points[0][2])):
            made.ContourImageSequence = [make(ReferencedSOPInstanceUID=uid)]
        return made

    numbered = list(enumerate(rois, start=1))
    return _instance(
        RTStructureSetStorage,
        "RTSTRUCT",
        generate_uid(),
        ReferencedFrameOfReferenceSequence=[
            make(FrameOfReferenceUID=frame, RTReferencedStudySequence=[study])
        ],
        StructureSetROISequence=[
            make(ROINumber=n, ROIName=r[0], ReferencedFrameOfReferenceUID=frame)
            for n, r in numbered
        ],
        ROIContourSequence=[
            make(ReferencedROINumber=n, ContourSequence=[contour(*c) for c in r[2]])
            for n, r in numbered
        ],
        RTROIObservationsSequence=[
            make(ReferencedROINumber=n, RTROIInterpretedType=r[1]) for n, r in numbered
        ],
        **values,
    )


def with_properties(structures, **by_name):
    """Give structures physical properties, such as ``Bolus={"REL_STOP_RATIO": 1}``."""
    rois = zip(
        structures.StructureSetROISequence, structures.RTROIObservationsSequence, strict=True
    )
    for roi, seen in rois:
        if roi.ROIName in by_name:
            seen.ROIPhysicalPropertiesSequence = [
                make(ROIPhysicalProperty=key, ROIPhysicalPropertyValue=value)
                for key, value in by_name[roi.ROIName].items()
            ]
    return structures


def write(folder, datasets):
    folder.mkdir(parents=True, exist_ok=True)
    for number, dataset in enumerate(datasets):
        dataset.save_as(folder / f"{dataset.Modality}{number:02}.dcm", enforce_file_format=True)
    return folder


def write_case(folder, rois=(BODY, CTV), **series):
    slices = ct_series(**series)
    return write(folder, [*slices, structure_set(slices, rois)])


def assert_valid(paths):
    if not shutil.which("dciodvfy"):
        pytest.skip("dciodvfy, of dicom3tools, is not installed")
    paths = list(paths)
    assert paths
    for path in paths:
        said = subprocess.run(
            ["dciodvfy", path], capture_output=True, errors="replace", check=False
        ).stderr
        assert said
        assert not [line for line in said.splitlines() if "Error" in line], path
