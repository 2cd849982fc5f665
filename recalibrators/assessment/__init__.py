"""Judging predictions and calibrators: `evaluate`, `before_after`, `compare` and reliability diagrams.

`gain`, `rates` and `ranking` measure, with intervals from `uncertainty`. The rule is in `verdict`, and
its sentences and tables are in `wording`.
"""

import sys

from recalibrators import fitting
from recalibrators.assessment import verdict

# Pickles of results name their classes by these modules.
sys.modules[f"{__name__}.findings"] = sys.modules[f"{__name__}.top_class"] = verdict
sys.modules[f"{__name__}.tasks"] = fitting
