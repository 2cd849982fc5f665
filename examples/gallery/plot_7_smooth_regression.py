"""
A smooth monotone map beside the paper's staircase
==================================================

Both estimators fit a cyclically monotone map from the plane to the plane, on the same 400 noisy rows. Each
panel shows the first coordinate of a map, and its title gives the squared error on new points.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.special import softmax

import recalibrators as rc


def truth(z: np.ndarray) -> np.ndarray:
    """The gradient of a convex function, with a step along the diagonal and cubic growth."""
    return 3 * softmax(2 * z, axis=1) + z**3 / 6


rng = np.random.default_rng(0)
inputs, new = rng.uniform(-2, 2, (2, 400, 2))
responses = truth(inputs) + 0.5 * rng.standard_normal(inputs.shape)
maps = {
    "The true map": truth,
    "The paper's staircase": rc.BrenierIsotonicRegression().fit(inputs, responses).predict,
    "The smooth fit": rc.SmoothBrenierRegression().fit(inputs, responses).predict,
}

axis = np.linspace(-2, 2, 300)
grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
figure, panels = plt.subplots(1, 3, figsize=(9, 3.1), sharey=True, layout="constrained")
for panel, (title, predict) in zip(panels, maps.items(), strict=True):
    first = predict(grid)[:, 0].reshape(len(axis), -1)
    image = panel.imshow(
        first, plt.get_cmap("viridis", 24), vmin=-1.5, vmax=4.5, origin="lower", extent=[-2, 2] * 2
    )
    error = np.square(predict(new) - truth(new)).sum(axis=1).mean()
    panel.set(title=f"{title}: {error:.3f}" if error else title, xlabel="$z_1$")
panels[0].set_ylabel("$z_2$")
figure.colorbar(image, label="$y_1$", shrink=0.85)
plt.show()
