"""The GP of a model's outputs over a box, and the log-likelihood that it gives."""

import copy
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchis.core.frame import FLAT_WIDTH, axis_mask
from torchis.core.neighbours import find_rows, gaps_to_higher
from torchis.core.settings import SETTINGS
from torchis.gp.edge import edge_covariance, fit_edge, log_chance_possible
from torchis.gp.outputs import OutputRegression, remoteness
from torchis.gp.saturation import Saturation
from torchis.outputs.coding import Coding
from torchis.outputs.jacobians import slope_rows
from torchis.outputs.runs import Problem, Runs
from torchis.parts import Part

_REACH = 3.0  # In extents: runs this far out still tell of the curvature.
_LEAST_RUNS = 6  # Times k + 3, however far they lie.
_MOST_ROWS = 1000  # The farthest apart, as the cost of a prediction grows with them.
_TYPICAL_RUNS = 0.8  # Outputs that differ from the best run's by more than this share's are remote.
_CHOICE_GROWTH = 1.5  # Of the runs, between choices of a scale, which take two fits.
_FIT_STEPS = (20, 10)  # Of L-BFGS: at first, and then from the last fit.
_MANY_ROWS = 200  # With fewer, or under three for each of its entries, a learned mixing of the axes overfits.
_LONGER_FIT = 3  # With that many, a good fit saves hundreds of calls.
_FITTED_PER_AXIS = 12  # Rows that a fit sees, in many dimensions.
_REPLICATES = 3  # Outputs move together, so that many count for only a few data sets.
_NOTABLE_NUGGET = 1e-4  # As a share of the GP's variance.
_DRIFT = 0.4  # In extents. A box that has moved less keeps its coordinates.
_MOST_DIRECTIONS = 48  # Of slopes. A quadratic along j takes j² rows, and a fit costs their cube.
_PLANE_RUNS = 2  # That give their slopes along the other directions too.
_LEAST_SLOPES = 500  # Rows, which in few dimensions fix higher terms than a quadratic's.
_SIZING_RUNS = 40  # They give the size and the directions of the errors well enough.
_NUDGE = 0.1  # In sds of the noise.
_MAIN_ERRORS = 1  # Each costs two more likelihoods a point.
_CODING = "knee", "offset", "unit", "basis"


class OutputModel(Part):
    """Emulates the outputs in a box around a centre, and scores them.

    Held-out errors decide whether it models the outputs or their logs. Runs that stopped early teach it the
    outputs that they reached, and Jacobians their slopes.

    Attributes:
        extent: The box's half-widths, `(k,)`, which are the units of the GP's inputs.
        errors: Independent errors of the scores where the GP's variance is one, `(q, r)`.
        whiteness: The share of their dimensions that the higher runs' errors fill: near one for scatter.
    """

    centre: Tensor
    extent: Tensor
    knee: Tensor
    errors: Tensor
    whiteness: Tensor
    edge_nodes: Tensor
    edge_coefficients: Tensor
    _best: Tensor
    _typical: Tensor
    _directions: Tensor
    _seen: Tensor
    _heights: Tensor

    def __init__(self, problem: Problem, like: Tensor) -> None:
        super().__init__()
        self.problem, self.regression = problem, self._blank(like.new_ones(len(problem.model)))
        self._chosen_at = self._fitted_at = 0
        self._coding: Coding | None = None

    @property
    def coding(self) -> Coding:
        if self._coding is None or self._coding.basis is not self.basis:  # Moved or loaded.
            self._coding = Coding(self.problem.comparison, *(getattr(self, name) for name in _CODING))
        return self._coding

    def learn(self, runs: Runs, centre: Tensor, extent: Tensor, anew: bool = False) -> None:
        """Train on the runs near `centre`, `(d,)`, for use within `extent`, `(k,)`, of it along each axis.

        A few more runs are only added to the others, unless it is to begin `anew`.
        """
        extent = extent.minimum(prior_extent(self.problem, centre))
        useful = runs[runs.reach > 0]
        radius, rows = (self.problem.offsets(useful.latent, centre) / extent).norm(dim=1).sort()
        whole = radius[useful.reach[rows] == 1]
        rim = whole[min(len(extent) + 1, len(whole) - 1)].clamp_min(1.0) if not runs.has_slopes else 1.0
        count = max(int((radius < _REACH * rim).sum()), _LEAST_RUNS * (len(extent) + 3))
        rows, extent = rows[:count], extent * rim
        if count > _MOST_ROWS:
            places, heights = self._places(useful.latent[rows], centre, extent), useful.heights[rows]
            rows = rows[gaps_to_higher(places, heights).topk(_MOST_ROWS).indices]
        rows = rows.sort(descending=True).values  # The latest are the best placed: their slopes come first.
        if (
            not anew
            and len(runs) < SETTINGS.refit_growth * self._fitted_at
            and self._holds(centre, extent, runs)
        ):
            near = useful[rows]
            self._append(near[find_rows(near.asked, self._seen) < 0])
        else:
            self.keep(centre=centre, extent=extent)
            self._refit(useful[rows[(1 - useful.reach[rows]).argsort(stable=True)]], len(runs))
        self._learn_edge(runs[runs.reach >= 0])

    @property
    def lengths(self) -> Tensor:
        """How far the outputs stay near linear along each axis, in the prior's sds, `(k,)`."""
        lengths, warp = self.extent * self.regression.covar_module.lengths, self.regression.warp
        grid = torch.linspace(-1, 1, 21, dtype=self.extent.dtype, device=self.extent.device)[:, None] / 2
        return lengths if warp is None else lengths / warp.slopes(grid).square().mean(0).sqrt()

    def held_out(self, asked: Tensor) -> tuple[Tensor, Tensor]:
        """The scores of those of its runs that were `asked` at `(n, d)`, and their errors when left out."""
        regression, places = self.regression, find_rows(asked, self._seen)
        rows = (regression.inputs[:, len(self.extent) :] == 0).all(1).nonzero()[:, 0][places[places >= 0]]
        return regression.targets[rows], regression.left_out(rows)[0]

    def snapshot(self) -> "OutputModel":
        """A copy that later learning leaves as it is. It shares the kept tensors, which never change."""
        return copy.deepcopy(self, {id(thing): thing for thing in (*self.buffers(), self._coding)})

    def inputs(self, latent: Tensor) -> Tensor:
        """The GP's inputs: `(n, d)` to `(n, k)`."""
        return self.problem.offsets(latent, self.centre) / self.extent

    def scores(self, latent: Tensor) -> Tensor:
        """The emulated outputs in the basis of the `coding`: `(..., d)` to `(..., r)`."""
        return self.regression.mean(self.inputs(latent.flatten(0, -2))).unflatten(0, latent.shape[:-1])

    def linearised(self, latent: Tensor) -> tuple[Tensor, Tensor]:
        """The scores at `(n, d)`, and their Jacobians along the problem's axes, `(n, r, k)`."""
        scores, slopes = self.regression.linearised(self.inputs(latent))
        return scores, slopes / self.extent

    def forward(self, latent: Tensor) -> Tensor:
        """The emulated log-likelihood, `(n,)`."""
        return self.coding.log_likelihood(self.scores(latent), latent) + self.log_chance(latent)

    def log_chance(self, latent: Tensor) -> Tensor:
        """The log of the chance that the model gives all its outputs: `(..., d)` to `(...)`."""
        if not len(self.edge_nodes):
            return torch.zeros_like(latent[..., 0])
        inputs = self._edge_inputs(latent.flatten(0, -2))
        return log_chance_possible(inputs, self.edge_nodes, self.edge_coefficients).view(latent.shape[:-1])

    def joint(self, latent: Tensor) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]:
        """As `forward`, with its variance and a function from indices `(k,)` to covariances `(n, k)`."""
        scores, variance, covariance = self.regression.joint(self.inputs(latent))
        spread = variance.clamp_min(1e-300).sqrt()
        value, slope, drop = self.effect(scores, latent, spread)
        sd = slope.hypot(drop).nan_to_num(SETTINGS.largest_sd, SETTINGS.largest_sd).clamp_max(1e6)
        gain = (sd / spread).where(variance > 0, 0)
        log_chance = self.log_chance(latent)
        edge_sd = -2 * log_chance.expm1()

        def joint_covariance(index: Tensor) -> Tensor:
            columns = gain[:, None] * covariance(index) * gain[index]
            if len(self.edge_nodes):
                columns += edge_covariance(self._edge_inputs(latent), edge_sd, index)
            return columns

        return value + log_chance, sd.square() + edge_sd.square(), joint_covariance

    def effect(self, scores: Tensor, latent: Tensor, spread: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The log-likelihood, and the sd and mean drop that errors of this relative size, `(n,)`, give it."""
        moves = torch.cat([0 * self.errors[:1], self.errors, -self.errors])[:, None] * spread[:, None]
        values = self.coding.log_likelihood((scores + moves).flatten(0, 1), latent.repeat(len(moves), 1))
        centre, sides = values.reshape(len(moves), -1).tensor_split([1])
        above, below = sides.chunk(2)
        return centre[0], ((above - below) / 2).norm(dim=0), (centre - (above + below) / 2).sum(0)

    def _blank(self, extent: Tensor) -> OutputRegression:
        # With many parameters, a warp of each is more than the runs can fix.
        warp = Saturation(extent) if len(extent) <= SETTINGS.most_dimensions else None
        return OutputRegression(len(extent), warp).to(extent)

    def _places(self, latent: Tensor, centre: Tensor, extent: Tensor) -> Tensor:
        """Points, `(n, k)`, in lengths of the kernel if it has been fitted."""
        if not self._fitted_at:
            return self.problem.offsets(latent, centre) / extent
        return self.regression.embed(self.inputs(latent)) / self.regression.covar_module.lengths

    def _holds(self, centre: Tensor, extent: Tensor, runs: Runs) -> bool:
        """Whether its coordinates and its kind of rows still serve."""
        drift = torch.cat([self.inputs(centre[None])[0], (extent / self.extent).log()])
        return bool(drift.abs().max() < _DRIFT) and runs.has_slopes == (len(self._directions) > 0)

    def _refit(self, runs: Runs, total: int) -> None:
        compressed, self._fitted_at = bool(self._chosen_at and len(self.knee)), total
        error = self._fit(runs, compressed)
        if total >= _CHOICE_GROWTH * self._chosen_at:
            rival, self._chosen_at = OutputModel(self.problem, self.centre), total
            rival.keep(centre=self.centre, extent=self.extent)
            # Logs must do clearly better, as held-out errors are noisy.
            if rival._fit(runs, not compressed) * SETTINGS.log_handicap ** (1 - 2 * compressed) < error:
                self.regression = rival.regression
                self.keep(**dict(rival.named_buffers(recurse=False)))

    def _fit(self, runs: Runs, compressed: bool) -> float:
        """Train afresh on runs in order of their reach. Returns the typical held-out error of the higher."""
        regression, radius = self.regression, self.inputs(runs.latent).norm(dim=1)
        inside = (radius <= radius[runs.reach == 1].min().clamp_min(1)) & (runs.reach == 1)
        best = runs.heights.where(inside, -torch.inf).nan_to_num(neginf=-1e300).argmax()
        coding = Coding.about(runs, best, compressed, self.problem.comparison)
        sizes = coding.values(runs.outputs[inside]).norm(dim=1)
        self.keep(_best=runs.latent[best], _typical=sizes.quantile(_TYPICAL_RUNS).clamp_min(1.0))
        self._learn_directions(coding, runs[inside])
        inputs, values, remote, heights = self._rows(coding, runs, first=True)
        whole = values.isfinite().all(1)
        self._adopt(coding := coding.spanning(values[whole], (1 + remote[whole]) ** (-1 / 6)))
        stride = math.ceil(int(whole.sum()) / max(SETTINGS.most_fitted, _FITTED_PER_AXIS * len(self.extent)))
        some = whole.nonzero()[::stride, 0]
        regression.replicates = min(len(coding.basis), _REPLICATES)
        if regression.warp is not None:
            regression.warp.widths = self.extent
            regression.warp.is_mixed.fill_(len(some) >= max(_MANY_ROWS, 3 * len(self.extent) ** 2))
        data = inputs[some], values[some] @ coding.basis.T, remote[some]
        if (is_warm := len(regression.inputs) > 0) and regression.nugget > _NOTABLE_NUGGET:
            regression.try_straighter(*data)
        steps = _FIT_STEPS[is_warm] * (_LONGER_FIT if len(some) >= _MANY_ROWS else 1)
        regression.fit(*data, steps, SETTINGS.fit_tolerance)
        if len(some) < len(inputs):
            regression.condition(inputs, values.nan_to_num() @ coding.basis.T, remote)
            self._complete(values)
        self.keep(_seen=runs.asked, _heights=heights)
        return self._hold_out()

    def _append(self, runs: Runs) -> None:
        """Take in a few more runs at the same hyperparameters, which keeps the Cholesky factor."""
        if not len(runs):
            return
        regression, old = self.regression, self.coding
        inputs, values, remote, heights = self._rows(old, runs, first=False)
        whole = values.isfinite().all(1)
        if whole.any():
            self._adopt(old.spanning(values[whole], (1 + remote[whole]) ** (-1 / 6)))
        known = torch.nn.functional.pad(regression.targets, (0, len(self.coding.basis) - len(old.basis)))
        regression.extend(
            torch.cat([regression.inputs, inputs]),
            torch.cat([known, values.nan_to_num() @ self.coding.basis.T]),
            torch.cat([regression.remoteness, remote]),
        )
        if not whole.all():
            self._complete(torch.cat([known @ self.coding.basis, values]))
        self.keep(_seen=torch.cat([self._seen, runs.asked]), _heights=torch.cat([self._heights, heights]))
        self._hold_out()

    def _complete(self, values: Tensor) -> None:
        """Fill in what the runs that stopped early lack, as the GP expects it."""
        if values.isnan().any():
            values = self.regression.completed(values)
            self._adopt(self.coding.spanning(values, (1 + self.regression.remoteness) ** (-1 / 6)))
            self.regression.retarget(values @ self.coding.basis.T)

    def _rows(self, coding: Coding, runs: Runs, first: bool) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The GP's inputs, their values, how remote each is, and its height: NaN for a slope or a part."""
        inputs, values = self.inputs(runs.latent), coding.values(runs.outputs)
        # A run is remote if its point is, or if its outputs are, as they are near a pole.
        remote = remoteness(inputs.norm(dim=1).maximum(values.nan_to_num().norm(dim=1) / self._typical))
        heights = runs.heights.nan_to_num(neginf=-1e300).where(runs.reach == 1, torch.nan)
        if not len(directions := self._directions):
            return inputs, values, remote, heights
        rows, slopes = slope_rows(inputs, coding.slopes(runs) * self.extent, directions)
        # The first runs fix the plane. Later ones keep to the directions that the data inform most.
        kept, count = slopes.isfinite().all(1).view(len(runs), -1), min(len(directions), _MOST_DIRECTIONS)
        kept[:, count:] &= (kept.any(1).cumsum(0) <= _PLANE_RUNS * first)[:, None]
        kept = kept.flatten().nonzero()[: max(_LEAST_SLOPES, count**2), 0]
        owners = torch.cat([torch.arange(len(runs), device=rows.device), kept // len(directions)])
        inputs = torch.cat([torch.nn.functional.pad(inputs, (0, inputs.shape[1])), rows[kept]])
        heights = torch.nn.functional.pad(heights, (0, len(kept)), value=torch.nan)
        owners, order = owners.sort(stable=True)
        return inputs[order], torch.cat([values, slopes[kept]])[order], remote[owners], heights[order]

    def _learn_directions(self, coding: Coding, runs: Runs) -> None:
        """The axes of the Jacobians' rows, those that the data inform most first."""
        directions = self.extent.diag()[:, :0]
        if runs.has_slopes:
            slopes = (coding.slopes(runs) * self.extent).nan_to_num(0, 0, 0)
            directions = torch.linalg.eigh((slopes.mT @ slopes).mean(0)).eigenvectors.flip(1)
            if (given := slopes.any(2).any(1)).sum() > _PLANE_RUNS:
                self.regression.covar_module.expect_bends(slopes[given].std(0).norm(dim=0))
        self.keep(_directions=directions.T.contiguous())

    def _adopt(self, coding: Coding) -> None:
        self.keep(**{name: getattr(coding, name) for name in _CODING})
        self._coding = coding

    def _hold_out(self) -> float:
        """Size the errors by those of the higher runs, each predicted from the others."""
        coding, whole = self.coding, (~self._heights.isnan()).nonzero()[:, 0]
        rows = whole[
            self._heights[whole].argsort(descending=True)[: max(len(whole) // 2, min(len(whole), 4))]
        ]
        rows = rows[:: math.ceil(len(rows) / _SIZING_RUNS)]  # Not the very highest, whose scatter was lucky.
        (residuals, variance), scores = self.regression.left_out(rows), self.regression.targets[rows]
        standard = (residuals / variance[:, None].sqrt()).nan_to_num(0, 0, 0)
        # The direction that moves the log-likelihood most comes first. Of what that leaves, the main
        # directions and one blend of all the others have their variance wherever it matters.
        some = standard / math.sqrt(len(rows))
        nudges = _NUDGE * some / some.norm().clamp_min(1e-300)
        pulls = coding.log_likelihood(
            self.scores(self._best[None]) + torch.cat([nudges, -nudges]), self._best.expand(2 * len(some), -1)
        )
        pulls = torch.nn.functional.normalize(pulls.view(2, -1).diff(dim=0).nan_to_num(0, 0, 0), eps=1e-300)
        _, sizes, directions = torch.linalg.svd(some - pulls.T @ (pulls @ some), full_matrices=False)
        main, others = (sizes[:, None] * directions).tensor_split([_MAIN_ERRORS])
        standard = torch.nn.functional.normalize(standard, eps=1e-300)
        rank = len(rows) ** 2 / (standard @ standard.T).square().sum()  # The participation ratio.
        self.keep(
            errors=torch.cat([pulls @ some, main, others.sum(0, keepdim=True)]),
            whiteness=rank * (1 / len(rows) + 1 / len(coding.offset)),
        )
        true, missed = (coding.outputs(s @ coding.basis) for s in (scores, scores - residuals))
        unit = coding.unit * (coding.outputs(0 * coding.offset).hypot(coding.knee) if len(coding.knee) else 1)
        errors = ((true - missed) / unit).norm(dim=1).nan_to_num(1e300, 1e300)
        return float((errors + SETTINGS.harmless_error).log().mean().exp())

    def _edge_inputs(self, latent: Tensor) -> Tensor:
        return self.inputs(latent) * (math.sqrt(len(self.extent)) + 2)  # About in sds.

    def _learn_edge(self, runs: Runs) -> None:
        inputs, reach = self._edge_inputs(runs.latent), runs.reach
        near = self.inputs(runs.latent).norm(dim=1) < _REACH
        nodes, coefficients = inputs[:0], reach[:0]
        if (reach[near] < 1).any():
            nodes, coefficients = fit_edge(inputs[near], reach[near] == 1, shortfall(reach[near]))
        self.keep(edge_nodes=nodes, edge_coefficients=coefficients)


def shortfall(reach: Tensor) -> Tensor:
    """How far beyond the edge each run seems to lie. With no partial run, that is unknown."""
    return (1 - reach) * ((reach > 0) & (reach < 1)).any()


def prior_extent(problem: Problem, like: Tensor) -> Tensor:
    """The half-widths, `(k,)`, of a box whose inscribed ball holds most of the prior."""
    flat, k = axis_mask(problem.axes.flat, like)[problem.model], len(problem.model)
    return like.new_full((k,), math.sqrt(k) + 2).masked_fill(flat, FLAT_WIDTH / 2 * math.sqrt(1 + k / 3))
