"""
The Brenier map on the simplex
==============================

Every point of the triangle is a set of scores for three classes. Brenier isotonic regression cuts the
triangle into cells that hold equally many rows, and gives each cell one calibrated value. This model is too
confident, so the arrows lead inward.
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.tri import Triangulation
from scipy.special import softmax

import recalibrators as rc

rng = np.random.default_rng(0)
logits = 1.1 * rng.standard_normal((12_000, 3))
labels = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
scores = softmax(2 * logits, axis=1)
fit, new = slice(6000), slice(6000, None)

calibrator = rc.BrenierCalibrator(n_bins=12).fit(scores[fit], labels[fit])
calibrated = calibrator.predict_proba(scores[new])

# %%
# On the left, an arrow leads from each cell to its calibrated value. On the right is the reliability diagram
# of new rows, where a calibrated model follows the diagonal.

CORNERS = np.array([[0, 0], [1, 0], [0.5, np.sqrt(0.75)]])
COLOURS = np.array([[0.0, 0.45, 0.8], [0.95, 0.4, 0.0], [0.0, 0.7, 0.45]])
figure, (triangle, diagram) = plt.subplots(1, 2, figsize=(9, 4), width_ratios=[5, 4], layout="constrained")

steps = np.array([(i, j, 300 - i - j) for i in range(301) for j in range(301 - i)]) / 300
mesh, outputs = Triangulation(*(steps @ CORNERS).T), calibrator.predict_proba(steps)
for value in calibrator.support_:
    in_cell = np.isclose(outputs, value).all(axis=1)
    triangle.tricontourf(mesh, in_cell, [0.5, 1.5], colors=[value @ COLOURS], alpha=0.75)
    triangle.tricontour(mesh, in_cell, [0.5], colors="white", linewidths=1.5)
    start, end = steps[in_cell].mean(axis=0) @ CORNERS, value @ CORNERS
    triangle.annotate("", end, start, arrowprops={"arrowstyle": "-|>", "color": "black"})
for name, corner, shift in zip("ABC", CORNERS, [-0.05, -0.05, 0.03], strict=True):
    triangle.text(corner[0], corner[1] + shift, f"class {name}", ha="center")
triangle.set(aspect="equal", ylim=(-0.07, 0.95), title="From scores to calibrated probabilities")
triangle.set_axis_off()

rc.plot_reliability(labels[new], {"before": scores[new], "after": calibrated}, diagram)
plt.show()
