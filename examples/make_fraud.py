"""Write two months of a fraud model's scores. It ranks well, but was trained on balanced classes."""

import numpy as np
import pandas as pd
from scipy.special import expit

rng = np.random.default_rng(0)
for name in ("last-month.csv", "this-month.csv"):
    log_odds = rng.normal(-4.9, 1.5, 10_000)
    is_fraud = rng.random(len(log_odds)) < expit(log_odds)
    table = pd.DataFrame({"p_fraud": expit(log_odds + 3.9), "label": np.where(is_fraud, "fraud", "ok")})
    table.to_csv(name, index=False)
