"""Write predictions.csv: a model's scores for 1,500 pictures of pets. By night it is overconfident."""

import numpy as np
import pandas as pd
from scipy.special import softmax

classes, rng = ["bird", "cat", "dog"], np.random.default_rng(0)
logits = 2 * rng.standard_normal((1500, 3))
by_night = rng.random(1500) < 0.6
scores = softmax(np.where(by_night[:, None], 2.5 * logits + [0, 3, 0], logits), axis=1)
table = pd.DataFrame(scores.round(10), columns=[f"p_{name}" for name in classes])
table["light"] = np.where(by_night, "night", "day")
table["label"] = np.take(classes, (logits + rng.gumbel(size=logits.shape)).argmax(axis=1))
table.to_csv("predictions.csv", index_label="id")
