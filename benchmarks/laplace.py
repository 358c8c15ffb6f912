"""What most people do today: least squares, with a Gaussian error ellipse.

This is Levenberg-Marquardt for any comparison with data. Each step makes the simulator linear by finite
differences, and finds that linear model's best fit at no cost. It works where the prior is standard
normal, which keeps the ellipse inside the bounds.
"""

import numpy as np
from scipy import optimize, special, stats

from benchmarks.scoring import tight_budget
from benchmarks.tempering import from_normal, log_prior

TOLERANCE = 0.01  # A gain in log-density that is not worth another step.
STEP, ROUGH_STEP = 1e-6, 0.05  # For finite differences: the second is for a stochastic simulator.


def hessian(function, point, step=1e-4):
    """By central differences of a vectorised function."""
    shifts = step * np.eye(len(point))
    corners = (a * b * function(point + a * shifts[:, None] + b * shifts) for a in (1, -1) for b in (1, -1))
    return sum(corners) / (4 * step**2)


class Fit:
    """A search for the posterior's mode that gets its outputs from `simulate`."""

    def __init__(self, problem, simulate, start):
        self.problem, self.simulate, self.width = problem, simulate, len(problem.slow)
        self.point = special.ndtri([prior.cdf(x) for prior, x in zip(problem.prior, start, strict=True)])
        self.outputs, self.damping = self.run(self.point), 1.0

    def run(self, point):
        return self.simulate(from_normal(self.problem.slow, point))

    def loss(self, point, outputs):
        fast = point[..., self.width :]
        fast = from_normal(self.problem.fast, fast) if self.problem.fast else fast
        return np.nan_to_num(-self.problem.score(outputs, fast) - log_prior(point), nan=1e100, posinf=1e100)

    def linearised(self):
        """The loss of a simulator that is linear around the present point."""
        centre, outputs, step = self.point, self.outputs, ROUGH_STEP if self.problem.scatter else STEP
        slopes = []
        for shift in step * np.eye(len(centre))[: self.width]:
            rise = self.run(centre + shift) - outputs
            slopes.append((rise if np.isfinite(rise).all() else outputs - self.run(centre - shift)) / step)
        return lambda point: self.loss(point, outputs + (point - centre)[..., : self.width] @ slopes)

    def improve(self, linear):
        """Take a step, damped until it gains. Return whether one was worth taking."""
        before = self.loss(self.point, self.outputs)

        def damped(point):
            return linear(point) + self.damping * np.square(point - self.point).sum()

        while True:
            trial = optimize.minimize(damped, self.point, jac="3-point").x
            if not before - linear(trial) > TOLERANCE:
                return False
            if self.loss(trial, outputs := self.run(trial)) < before:
                self.point, self.outputs, self.damping = trial, outputs, self.damping / 10
                return True
            self.damping *= 10

    def gaussian(self):
        """Draws and the log evidence at the mode, or `None` if the search finds no peak."""
        with np.errstate(all="ignore"):
            for _ in range(tight_budget(self.problem) // (self.width + 1)):
                if not self.improve(linear := self.linearised()):
                    break
            curvatures, axes = np.linalg.eigh(hessian(linear, self.point))
        if not (curvatures > 0).all() or not np.isfinite(self.outputs).all():
            return None
        ellipse = stats.Covariance.from_eigendecomposition((1 / curvatures, axes))
        normal = stats.multivariate_normal(self.point, ellipse, seed=0)
        log_evidence = -self.loss(self.point, self.outputs) - normal.logpdf(self.point)
        return from_normal(self.problem.prior, normal.rvs(20_000)), log_evidence
