"""Reference posteriors from millions of vectorised calls, with no help from torchis.

Tempered sequential Monte Carlo finds the mass. Importance sampling from a mixture fitted to its
particles then gives the answer, and the two must agree. Both work where the prior is standard normal.
"""

import numpy as np
from scipy import optimize, special, stats
from sklearn.mixture import GaussianMixture

PARTICLES, MOVES, DRAWS = 5000, 12, 20_000  # Draws are for each parameter.
LEAST_EFFECTIVE = 10_000  # The log evidence is then good to 0.01.
LARGEST_DISAGREEMENT = 1.0  # Of the two log evidences: the particles' own is rough.


def from_normal(prior, normal):
    """The parameters, `(..., d)`, at the same quantiles of their priors as these standard normal values."""
    cube = special.ndtr(np.clip(normal, -8, 8))
    return np.stack([factor.ppf(cube[..., i]) for i, factor in enumerate(prior)], -1)


def log_prior(normal):
    return -0.5 * (normal**2 + np.log(2 * np.pi)).sum(-1)


def effective_size(log_weights):
    return 1 / np.square(special.softmax(log_weights)).sum()


def next_step(values, left):
    """The rise in the likelihood's power that costs 30% of the effective size."""
    wanted = 0.7 * np.isfinite(values).sum()
    if effective_size(left * values) >= wanted:
        return left
    return np.exp(optimize.brentq(lambda s: effective_size(np.exp(s) * values) - wanted, -200, np.log(left)))


def move(log_likelihood, power, points, values, rng):
    """Metropolis steps along the differences between particles, in place."""
    dim = points.shape[1]
    for _ in range(MOVES + dim):
        length = 3 / np.sqrt(dim) * 10 ** rng.uniform(-1, 0, (PARTICLES, 1))
        trial = points + length * (rng.permutation(points) - rng.permutation(points))
        tried = log_likelihood(trial)
        gain = power * (tried - values) + log_prior(trial) - log_prior(points)
        taken = gain > -rng.exponential(size=PARTICLES)
        points[taken], values[taken] = trial[taken], tried[taken]
    return points.copy()


def temper(log_likelihood, dim, rng):
    """Correlated draws of the posterior, and a rough log evidence."""
    points = rng.standard_normal((PARTICLES, dim))
    values, left, log_evidence = log_likelihood(points), 1.0, 0.0
    while left > 0:
        step = next_step(values, left)
        left -= step
        log_evidence += special.logsumexp(step * values) - np.log(PARTICLES)
        kept = rng.choice(PARTICLES, PARTICLES, p=special.softmax(step * values))
        points, values = points[kept], values[kept]
        move(log_likelihood, 1 - left, points, values, rng)
    return np.vstack([move(log_likelihood, 1, points, values, rng) for _ in range(dim)]), log_evidence


def draw_around(points, count, rng):
    """Draws of a Student-t mixture fitted to `points`, and their log-density."""
    centre, root = points.mean(0), np.linalg.cholesky(np.cov(points.T))
    white = np.linalg.solve(root, (points - centre).T).T
    fit = GaussianMixture(80 // len(centre), tol=0.01, random_state=0).fit(white)
    shapes = zip(fit.means_, fit.covariances_, strict=True)
    parts = [stats.multivariate_t(*shape, df=2 + len(centre)) for shape in shapes]
    counts = np.ceil(count * fit.weights_).astype(int) + 10
    draws = np.vstack([part.rvs(n, random_state=rng) for part, n in zip(parts, counts, strict=True)])
    log_density = special.logsumexp([part.logpdf(draws) for part in parts], 0, counts[:, None] / len(draws))
    return centre + draws @ root.T, log_density - np.log(root.diagonal()).sum()


def solve(prior, log_likelihood, seed=0):
    """The log evidence and 50,000 equally weighted draws. Raises if they have not converged."""
    rng = np.random.default_rng(seed)

    def in_normal(points):
        blocks = np.array_split(points, len(points) // PARTICLES)
        return np.concatenate([log_likelihood(from_normal(prior, block)) for block in blocks])

    points, rough = temper(in_normal, len(prior), rng)
    draws, log_density = draw_around(points, DRAWS * len(prior), rng)
    log_weights = in_normal(draws) + log_prior(draws) - log_density
    log_evidence, size = special.logsumexp(log_weights) - np.log(len(draws)), effective_size(log_weights)
    if size < LEAST_EFFECTIVE or abs(log_evidence - rough) > LARGEST_DISAGREEMENT:
        raise RuntimeError(f"No convergence: {size:.0f} effective; {log_evidence:.2f} against {rough:.2f}")
    return log_evidence, from_normal(prior, rng.choice(draws, 50_000, p=special.softmax(log_weights)))
