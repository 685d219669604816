"""DICOM files that stay in the source's patient, study and frame of reference."""
