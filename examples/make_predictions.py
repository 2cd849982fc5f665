"""Write predictions.csv: what an overconfident model might say about 1,500 pictures of pets."""

import numpy as np
import pandas as pd
from scipy.special import softmax

classes, rng = ["bird", "cat", "dog"], np.random.default_rng(0)
logits = 2 * rng.standard_normal((1500, 3))
table = pd.DataFrame(
    softmax(2.5 * logits + [0, 1, 0], axis=1).round(6), columns=[f"p_{name}" for name in classes]
)
table["label"] = np.take(classes, (logits + rng.gumbel(size=logits.shape)).argmax(axis=1))
table.to_csv("predictions.csv", index_label="id")
