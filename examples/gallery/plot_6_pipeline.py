"""
Calibration inside a scikit-learn pipeline
==========================================

``CalibratedClassifier`` wraps a model. It cuts the training rows into folds, and calibrates on the rows that
each fold's model has not seen. So it can stand in a pipeline, a search or a cross-validation. With
``ensemble=False`` it keeps one model and one calibrator, and not the mean of one pair for each fold.
"""

import matplotlib.pyplot as plt
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline

import recalibrators as rc

X, y = load_digits(return_X_y=True)
models = {
    "naive Bayes": make_pipeline(PCA(60), GaussianNB()),
    "calibrated": make_pipeline(PCA(60), rc.CalibratedClassifier(GaussianNB(), "auto", ensemble=False)),
}
folds = KFold(5, shuffle=True, random_state=0)
outputs = {
    name: cross_val_predict(model, X, y, cv=folds, method="predict_proba") for name, model in models.items()
}

for name, probabilities in outputs.items():
    found = rc.metrics.evaluate(y, probabilities)
    print(f"{name}: log loss {found['log_loss']:.3f}, accuracy {found['accuracy']:.3f}")

# %%
# Naive Bayes is far too sure of its top class.

_, panel = plt.subplots(figsize=(4.5, 4.5), layout="constrained")
rc.plot_reliability(y, outputs, panel)
plt.show()
