"""The beams themselves: their machine data, their geometry, and their way through the patient."""
