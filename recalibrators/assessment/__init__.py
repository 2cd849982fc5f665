"""Judging predictions and calibrators: `evaluate`, `evaluate_by`, `before_after`, `compare` and more.

An evaluation takes four steps, and each imports only from those before it.

1. The tests measure: `gain`, `rates`, `slope`, `ranges`, `deviance` and `discrimination`. They rest on
   `uncertainty`, `score_test` and `quick_calibrator`.
2. `finding` gives the first four's results one form.
3. `verdict` is a rule over the findings.
4. `words` says what decided it, and `tables` lays out the figures.

`evaluation` runs the steps, and returns one of the `results`.
"""

import sys
from types import ModuleType

from recalibrators import fitting
from recalibrators.assessment import comparison, finding, gain, ranked_methods, rates, results, verdict


def _keep_names_for_pickles() -> None:
    """A pickle names each class by the module that it had, and the name that it had there."""
    old_names = {
        "Evaluation": results.Evaluation,
        "Evidence": finding.Evidence,
        "Finding": finding.MetricEstimate,
        "Rate": rates.Rate,
        "Split": gain.Split,
        "TopClassEvaluation": results.TopClassEvaluation,
    }
    for name in ("findings", "top_class"):
        sys.modules[f"{__name__}.{name}"] = module = ModuleType(name)
        vars(module).update(old_names)
    vars(verdict).update(old_names)
    vars(comparison).update(Verdict=ranked_methods.MethodScores, Order=ranked_methods.Discrimination)
    sys.modules[f"{__name__}.tasks"] = fitting


_keep_names_for_pickles()
