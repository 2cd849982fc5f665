"""
Your own method, with a learning curve
======================================

A method is any class with ``fit`` and ``predict_proba``. This one mixes the scores with the uniform vector.
The benchmark runs it in two variants, beside two baselines, with more and more calibration rows.
"""

import io
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.special import softmax

METHOD = """
class Smooth:
    def __init__(self, share=0.1):
        self.share = share

    def fit(self, scores, labels):
        return self

    def predict_proba(self, scores):
        return (1 - self.share) * scores + self.share / scores.shape[1]
"""

rng = np.random.default_rng(0)
logits = 1.5 * rng.standard_normal((10_000, 5))
labels = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
scores = softmax(1.6 * logits + [1, 0, 0, 0, 0], axis=1)

command = [sys.executable, "-m", "bir_bench", "calibrate", "--predictions", "model.npz"]
command += ["--metric", "log_loss", "--format", "csv", "--cache-dir", "cache"]
for method in ("mine:Smooth(share=0.05)", "mine:Smooth(share=0.2)", "ts", "vs"):
    command += ["--method", method]
for size in (30, 100, 300, 1000, 3000):
    command += ["--calibration-rows", str(size)]

with tempfile.TemporaryDirectory() as folder:
    Path(folder, "mine.py").write_text(METHOD)
    np.savez(Path(folder, "model.npz"), scores=scores, labels=labels)
    output = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout

# %%
# The CSV has a line for each method and size. Vector scaling (``vs``) has the most parameters, so it is the
# worst with few rows and the best with many. ``bir-bench report --curves`` draws such curves too.

curves = pd.read_csv(io.StringIO(output)).pivot(index="calibration_rows", columns="method", values="value")
print(curves.round(3).to_string())
curves.plot(logx=True, marker="o", xlabel="calibration rows", ylabel="log loss")
plt.show()
