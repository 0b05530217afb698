"""Stored price histories look here for the class of their warnings."""

from sensitivity.files.history.outliers import Outlier

Slip = Outlier
