"""Reading cases, images, plans and goals, and writing DICOM."""
