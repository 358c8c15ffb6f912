"""The GP of a model's outputs around one place, and the log-likelihood that it gives."""

import copy
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchis.core.frame import Frame, aligned_root
from torchis.core.settings import SETTINGS
from torchis.gp.edge import edge_covariance, fit_edge, log_chance_possible
from torchis.gp.outputs import Components, OutputRegression, remoteness
from torchis.parts import Part
from torchis.targets.comparison import Comparison, chunk_rows

_MAIN_ERRORS = 2  # Each costs two more likelihoods a point.


@dataclass(frozen=True, eq=False)
class Runs:
    """Calls that gave outputs.

    Attributes:
        latent: Their points, with the nuisance parameters at their best, `(n, d)`.
        outputs: `(n, m)`.
        heights: Their log-densities, `(n,)`.
        failed: The points of the calls that gave none, `(j, d)`.
    """

    latent: Tensor
    outputs: Tensor
    heights: Tensor
    failed: Tensor

    def __getitem__(self, rows: Tensor) -> "Runs":
        return Runs(self.latent[rows], self.outputs[rows], self.heights[rows], self.failed)


def few_runs(k: int) -> int:
    """How many runs a quick model of `k` parameters takes at most."""
    return 2 * SETTINGS.least_runs * (k + SETTINGS.spare_runs)


class OutputModel(Part):
    """Emulates the outputs near the centre of a frame, and scores them.

    Held-out errors decide whether it models the outputs or their logs, and whether its inputs are the
    parameters' own axes or those of the runs' covariance.

    Attributes:
        errors: Independent errors of the scores where the GP's variance is one, `(q, r)`.
        held_out_error: The typical error of the log-likelihood at the highest runs, each left out in turn.
        unexplained: The same in the outputs, as a share of how far they are from the centre's.
        whiteness: The share of their dimensions that those runs' errors fill: near one for pure scatter.
    """

    centre: Tensor
    metric: Tensor
    offset: Tensor
    basis: Tensor
    logged: Tensor
    errors: Tensor
    held_out_error: Tensor
    whiteness: Tensor
    unexplained: Tensor
    edge_unit: Tensor
    edge_nodes: Tensor
    edge_coefficients: Tensor

    def __init__(self, comparison: Comparison, like: Frame) -> None:
        super().__init__()
        self.comparison, self.axes = comparison, list(comparison.model_axes)
        self._flat, self._periodic = like.flat, like.periodic
        self.regression = OutputRegression(len(self.axes)).to(like.centre)
        self._variant, self._chosen_at, self._fitted_at = (False, False), 0, 0
        self._scorer: tuple[Tensor, Callable[[Tensor, Tensor], Tensor]] | None = None

    @property
    def origin(self) -> Frame:
        """The coordinates in which a model is nearest linear: each parameter's own, about the centre."""
        return Frame(self.centre, torch.ones_like(self.centre).diag(), self._flat, self._periodic)

    def learn(self, runs: Runs, centre: Tensor, extent: Tensor, quick: bool = False) -> None:
        """Train on the runs near `centre`, `(d,)`, for use within `extent`, `(k,)`, of it along each axis."""
        self.keep(centre=centre)
        offsets = self.origin.offsets(runs.latent)[:, self.axes]
        k, radius = len(self.axes), (offsets / extent).norm(dim=1)
        radius, rows = radius.sort()
        rim = max(float(radius[min(k + 1, len(radius) - 1)]), 1.0)
        least, most = SETTINGS.least_runs * (k + 3), few_runs(k)
        least, most = (least, most) if quick else (2 * least, SETTINGS.most_runs)
        rows = rows[: min(max(int((radius < SETTINGS.output_reach * rim).sum()), least), most)]
        near, total = runs[rows], len(runs.heights)
        fit = partial(self._fit, near, offsets[rows], extent * rim, radius[: len(rows)] / rim)
        self._learn_edge(near, extent * rim)

        if total >= SETTINGS.choice_growth * self._chosen_at:
            can_whiten = not quick and k > 1 and len(rows) > SETTINGS.least_runs * k
            self._choose_variant(fit, can_whiten, can_log=bool((near.outputs > 0).all(0).any()))
            self._chosen_at = self._fitted_at = total
        elif quick or total >= SETTINGS.refit_growth * self._fitted_at:
            fit(SETTINGS.quick_fit_steps if quick else SETTINGS.output_fit_steps)
            self._fitted_at = total
        else:
            fit(0)

    def snapshot(self) -> "OutputModel":
        """A copy that later learning leaves as it is. It shares the kept tensors, which never change."""
        shared = (*self.buffers(), self.comparison, self._scorer)
        return copy.deepcopy(self, {id(thing): thing for thing in shared})

    def inputs(self, offsets: Tensor) -> Tensor:
        """The GP's inputs, `(n, k)`, for offsets in the `origin`, `(n, d)`."""
        return offsets[:, self.axes] @ self.metric.T

    def scores(self, latent: Tensor) -> Tensor:
        """The emulated outputs in the basis of their principal components: `(n, d)` to `(n, r)`."""
        return self.regression.mean(self.inputs(self.origin.offsets(latent)))

    def slopes(self, offsets: Tensor) -> Tensor:
        """The Jacobian of the scores at one point's offsets, `(d,)`: shape `(r, d)`."""
        slopes = self.regression.linearised(self.inputs(offsets[None]))[1][0] @ self.metric
        return slopes.new_zeros(len(slopes), len(offsets)).index_copy(
            1, slopes.new_tensor(self.axes).long(), slopes
        )

    def score(self, scores: Tensor, latent: Tensor) -> Tensor:
        """The log-likelihood of the outputs with these scores, `(n,)`."""
        if self._scorer is None or self._scorer[0] is not self.basis:  # New, moved or loaded.
            if self.logged.any():
                parts = Components(self.offset, self.basis, self.errors)
                self._scorer = self.basis, _OfLogs(self.comparison, parts, self.logged)
            else:
                self._scorer = self.basis, self.comparison.restricted(self.offset, self.basis)
        return self._scorer[1](scores, latent)

    def forward(self, latent: Tensor) -> Tensor:
        """The emulated log-likelihood, `(n,)`."""
        return self.score(self.scores(latent), latent) + self.log_chance(latent)

    def log_chance(self, latent: Tensor) -> Tensor:
        """The log of the chance that the model gives outputs at all, `(n,)`."""
        if not len(self.edge_nodes):
            return torch.zeros_like(latent[:, 0])
        local = self.origin.offsets(latent)[:, self.axes] / self.edge_unit
        return log_chance_possible(local, self.edge_nodes, self.edge_coefficients)

    def joint(self, latent: Tensor) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]:
        """The same, with its variance and a function from indices `(k,)` to covariance columns `(n, k)`."""
        scores, variance, covariance = self.regression.joint(self.inputs(self.origin.offsets(latent)))
        spread = variance.clamp_min(1e-300).sqrt()
        value, slope, drop = self.effect(scores, latent, spread)
        sd = slope.hypot(drop).nan_to_num(SETTINGS.largest_sd, SETTINGS.largest_sd).clamp_max(1e6)
        gain = (sd / spread).where(variance > 0, 0)
        log_chance = self.log_chance(latent)
        edge_sd = -2 * log_chance.expm1()

        def joint_covariance(index: Tensor) -> Tensor:
            columns = gain[:, None] * covariance(index) * gain[index]
            if len(self.edge_nodes):
                columns += edge_covariance(
                    self.origin.offsets(latent)[:, self.axes] / self.edge_unit, edge_sd, index
                )
            return columns

        return value + log_chance, sd.square() + edge_sd.square(), joint_covariance

    def effect(self, scores: Tensor, latent: Tensor, spread: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The log-likelihood, and the sd and mean drop that errors of this relative size, `(n,)`, give it."""
        moves = torch.cat([0 * self.errors[:1], self.errors, -self.errors])[:, None] * spread[:, None]
        values = self.score((scores + moves).flatten(0, 1), latent.repeat(len(moves), 1))
        centre, sides = values.reshape(len(moves), -1).tensor_split([1])
        above, below = sides.chunk(2)
        return centre[0], ((above - below) / 2).norm(dim=0), (centre - (above + below) / 2).sum(0)

    def get_extra_state(self) -> tuple[tuple[int, ...], ...]:
        return self._flat, self._periodic

    def set_extra_state(self, state: tuple[tuple[int, ...], tuple[int, ...]]) -> None:
        self._flat, self._periodic = state

    def _choose_variant(self, fit: Callable[[int], None], can_whiten: bool, can_log: bool) -> None:
        """Fit with and without whitened inputs and logs, and keep what best predicts held-out runs."""
        variants, fits = list(itertools.product({False, can_whiten}, {False, can_log})), []
        for variant in sorted(variants):
            if variant != self._variant:
                self.regression = OutputRegression(len(self.axes)).to(self.centre)
            self._variant = variant
            fit(SETTINGS.output_fit_steps)
            error = float(self.held_out_error) * SETTINGS.variant_handicap ** sum(variant)
            fits.append((error, variant, self.regression))
            self.regression = copy.deepcopy(self.regression)
        _, self._variant, self.regression = min(fits, key=lambda found: found[0])
        if self._variant != max(variants):
            fit(0)

    def _learn_edge(self, runs: Runs, extent: Tensor) -> None:
        unit = extent / (math.sqrt(len(extent)) + 2)  # About one sd.
        worked, failed = (
            self.origin.offsets(latent)[:, self.axes] / unit for latent in (runs.latent, runs.failed)
        )
        failed = failed[(failed * unit / extent).norm(dim=1) < SETTINGS.output_reach]
        nodes, coefficients = failed, failed[:, 0]
        if len(failed):
            local = torch.cat([worked, failed])
            nodes, coefficients = fit_edge(local, torch.arange(len(local), device=local.device) < len(worked))
        self.keep(edge_unit=unit, edge_nodes=nodes, edge_coefficients=coefficients)

    def _fit(self, runs: Runs, offsets: Tensor, extent: Tensor, radius: Tensor, steps: int) -> None:
        (whitened, log), k = self._variant, len(self.axes)
        metric = extent.reciprocal().diag()
        inside = radius <= 1
        if whitened:
            high = runs.heights.argsort(descending=True)[: max(len(radius) // 2, 2 * k)]
            root = aligned_root(k * offsets[high].T @ offsets[high] / len(high))
            metric = torch.linalg.inv_ex(root).inverse
        logged = (runs.outputs > 0).all(0) & log
        outputs = runs.outputs.log().where(logged, runs.outputs) if log else runs.outputs
        noise = self.comparison.scale
        parts = Components.of(outputs, outputs[0], 1.0 if noise is None or log else noise.to(outputs))
        # A run is remote if its point is, or if its outputs are, as they are near a pole.
        sizes = parts.scores.norm(dim=1)
        typical = sizes[inside].quantile(SETTINGS.typical_runs).clamp_min(1e-150)
        self.keep(metric=metric, offset=parts.offset, basis=parts.basis, logged=logged)
        data = offsets @ metric.T, parts.scores, remoteness(radius.maximum(sizes / typical))
        if steps:
            self.regression.fit(
                *(column[: SETTINGS.most_fitted] for column in data), steps, SETTINGS.fit_tolerance
            )
        if not steps or len(radius) > SETTINGS.most_fitted:
            self.regression.condition(*data)
        self._hold_out(runs, parts.scores)

    def _hold_out(self, runs: Runs, scores: Tensor) -> None:
        """Size the errors by those of the highest runs, each predicted from the others."""
        residuals, variance = self.regression.left_out()
        rows = runs.heights.argsort(descending=True)[: max(len(scores) // 2, min(len(scores), 4))]
        standard = (residuals[rows] / variance[rows, None].sqrt()).nan_to_num(0, 0, 0)
        # Their main directions, and one blend of all the others, have their variance wherever it matters.
        _, sizes, directions = torch.linalg.svd(standard, full_matrices=False)
        main, others = (sizes[:, None] * directions / math.sqrt(len(rows))).tensor_split([_MAIN_ERRORS])
        rows = rows[: SETTINGS.held_out_runs]
        both = self.score(
            torch.cat([scores[rows], scores[rows] - residuals[rows]]), runs.latent[rows].repeat(2, 1)
        )
        errors = both.reshape(2, -1).diff(dim=0).abs().nan_to_num(1e9, 1e9)
        directions = torch.nn.functional.normalize(standard[: SETTINGS.held_out_runs], eps=1e-300)
        squares = torch.linalg.svdvals(directions).square()
        rank = squares.sum().square() / squares.square().sum()  # The participation ratio.
        change = scores[rows].norm(dim=1).mean().clamp_min(1e-300)
        self.keep(
            errors=torch.cat([main, others.sum(0, keepdim=True)]),
            held_out_error=(errors + SETTINGS.harmless_error).log().mean().exp(),
            unexplained=residuals[rows].norm(dim=1).median() / change,
            whiteness=rank * (1 / len(rows) + 1 / len(self.offset)),
        )


@dataclass(frozen=True, eq=False)
class _OfLogs:
    """The log-likelihood where some outputs are emulated in logs."""

    comparison: Comparison
    parts: Components
    logged: Tensor

    def __call__(self, scores: Tensor, latent: Tensor) -> Tensor:
        size = chunk_rows(len(self.logged))
        chunks = zip(scores.split(size), latent.split(size), strict=True)
        return torch.cat(
            [self.comparison.log_likelihood(self.parts.outputs(some, self.logged), at) for some, at in chunks]
        )
