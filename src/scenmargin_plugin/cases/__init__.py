"""Reading a case: built-in phantoms, DICOM, matRad files and the toolkit's other formats."""
