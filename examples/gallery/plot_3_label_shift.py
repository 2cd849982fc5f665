"""
A change of class shares
========================

A calibrator is fitted on a balanced sample of three classes. In the population one class is common and one is
rare, which is called label shift. The new shares can be estimated from scores alone, without any new label.
"""

import matplotlib.pyplot as plt
import numpy as np

import recalibrators as rc

rng = np.random.default_rng(0)
CLASSES = np.array(["cold", "flu", "measles"])


def patients(shares: list[float], n: int) -> tuple[np.ndarray, np.ndarray]:
    """A model's logits, and the true labels."""
    truth = rng.choice(3, n, p=shares)
    return 2 * np.eye(3)[truth] + rng.standard_normal((n, 3)), CLASSES[truth]


balanced = rc.make("auto", input_kind="logits").fit(*patients([1 / 3] * 3, 6000))
logits, labels = patients([0.8, 0.17, 0.03], 20_000)

shares = rc.estimate_shares(balanced, logits)
shifted = rc.shift(balanced, shares)
print({name: round(share, 3) for name, share in shares.items()})

# %%
# The labels serve only to check the result.

outputs = {"balanced": balanced.predict_proba(logits), "shifted": shifted.predict_proba(logits)}
for name, probabilities in outputs.items():
    print(f"{name}: log loss {rc.metrics.log_loss(labels, probabilities):.3f}")

measles = {name: probabilities[:, 2] for name, probabilities in outputs.items()}
rc.plot_reliability(labels == "measles", measles).axes[0].set_title("Measles")
plt.show()
