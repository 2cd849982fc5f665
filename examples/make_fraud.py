"""Write a fraud model's scores. It ranks well, but was trained on balanced classes.

There are two single months, and a year in which fraud becomes more common from September on.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

rng = np.random.default_rng(0)


def month(drift: float = 0.0) -> pd.DataFrame:
    """Scores and labels. The `drift` is added to the true log odds, and the model does not know of it."""
    log_odds = rng.normal(-4.9, 1.5, 10_000)
    is_fraud = rng.random(len(log_odds)) < expit(log_odds + drift)
    return pd.DataFrame({"p_fraud": expit(log_odds + 3.9), "label": np.where(is_fraud, "fraud", "ok")})


month().to_csv("last-month.csv", index=False)
month().to_csv("this-month.csv", index=False)
year = [month(0.6 * (number >= 9)).assign(month=f"2026-{number:02}") for number in range(1, 13)]
pd.concat(year).to_csv("year.csv", index=False)
