"""Judging predictions and calibrators: what `evaluate` and `compare` compute."""

import sys

from recalibrators import fitting
from recalibrators.assessment import verdict

# Pickles of results name their classes by these modules.
sys.modules[f"{__name__}.findings"] = sys.modules[f"{__name__}.top_class"] = verdict
sys.modules[f"{__name__}.tasks"] = fitting
