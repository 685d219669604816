"""Further images of a patient, and how they correspond to the planning CT."""
