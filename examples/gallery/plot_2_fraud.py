"""
A fraud model before and after
==============================

Only 2% of the rows are fraud, so the model was trained with balanced class weights. It ranks the rows well,
but its probabilities are far too high. A calibrator, fitted on rows that the model has not seen, mends that.
"""

import matplotlib.pyplot as plt
from sklearn.datasets import make_classification
from sklearn.linear_model import LogisticRegression

import recalibrators as rc

X, y = make_classification(30_000, weights=[0.98], flip_y=0, class_sep=0.8, random_state=0)
train, calibrate, test = slice(10_000), slice(10_000, 20_000), slice(20_000, None)
model = LogisticRegression(class_weight="balanced").fit(X[train], y[train])
scores = model.predict_proba(X)[:, 1]

calibrator = rc.make("auto").fit(scores[calibrate], y[calibrate])
print(rc.before_after(calibrator, y[test], scores[test]))

# %%
# The axes are in log odds, since most of the rows lie close to 0.

rc.plot_reliability(y[test], {"before": scores[test], "after": calibrator.predict_proba(scores[test])})
plt.show()
