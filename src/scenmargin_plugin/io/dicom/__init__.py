"""DICOM in and out. What is written stays in the source's patient, study and frame of reference."""
