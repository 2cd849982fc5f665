"""
A model and its calibrator in one ONNX file
===========================================

skl2onnx converts a scikit-learn model, and ``export_onnx`` its calibrator. Joined, they make one file that
takes features and returns calibrated probabilities. A service then needs only an ONNX runtime.
"""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import onnx
import onnxruntime
from skl2onnx import to_onnx
from sklearn.datasets import make_classification
from sklearn.ensemble import RandomForestClassifier

import recalibrators as rc

X, y = make_classification(9000, n_classes=3, n_informative=6, random_state=0)
X = X.astype(np.float32)
train, calibrate, test = slice(3000), slice(3000, 6000), slice(6000, None)
forest = RandomForestClassifier(50, max_depth=6, random_state=0).fit(X[train], y[train])
calibrator = rc.make("auto").fit(forest.predict_proba(X[calibrate]), y[calibrate])

# %%
# The two parts must agree in their versions of ONNX, and have no name in common. The model's columns are in
# the order of its ``classes_``, and so are the calibrator's, since it was fitted on them.

with tempfile.TemporaryDirectory() as folder:
    rc.export_onnx(calibrator, Path(folder, "calibrator.onnx"))
    second = onnx.load(Path(folder, "calibrator.onnx"))

first = to_onnx(forest, X[:1], options={"zipmap": False}, target_opset=17)
first = onnx.compose.add_prefix(first, "model_", rename_inputs=False)
first.ir_version = second.ir_version
joined = onnx.compose.merge_models(
    first, second, io_map=[("model_probabilities", "scores")], outputs=["probabilities"]
)

session = onnxruntime.InferenceSession(joined.SerializeToString())  # or onnx.save(joined, "joined.onnx")
(served,) = session.run(None, {"X": X[test]})
scores = forest.predict_proba(X[test])
print(f"largest difference from Python: {np.abs(served - calibrator.predict_proba(scores)).max():.0e}")

# %%
# A shallow forest is too timid, and the joined model is not.

_, panel = plt.subplots(figsize=(4.5, 4.5), layout="constrained")
rc.plot_reliability(y[test], {"forest": scores, "joined model": served}, panel)
plt.show()
