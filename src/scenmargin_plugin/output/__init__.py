"""Results as files: numbers, pictures, the report, and DICOM."""
