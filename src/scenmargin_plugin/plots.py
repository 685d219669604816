"""Plots of `Results`. Each function draws on a matplotlib axis that you give it.

Those that draw a cube return its image, for a colour bar. `plane` is "axial", "coronal" or
"sagittal", and passes through the main target.
"""

from .report.plots import beam_dose, convergence, difference, dose_slice, dvh_bands, margin_weights

__all__ = ["beam_dose", "convergence", "difference", "dose_slice", "dvh_bands", "margin_weights"]
