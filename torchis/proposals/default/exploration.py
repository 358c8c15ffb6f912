"""The global phase of the search: draws from the prior, and what they and the climbs show of it."""

import math

import torch
from torch import Tensor

from torchis.core.frame import Axes, Frame, axis_mask
from torchis.core.history import GIVEN, Batch, Stage
from torchis.core.neighbours import gaps_to_higher
from torchis.core.settings import SETTINGS
from torchis.core.values import heights, possible
from torchis.gp.local import LocalModel
from torchis.outputs.model import OutputModel
from torchis.outputs.runs import Problem, Runs
from torchis.parts import Climber, RunState
from torchis.proposals.default.stage import num_asked
from torchis.search.by_density import DensityObjective
from torchis.search.by_outputs import OutputObjective
from torchis.search.residuals import matching_draws
from torchis.search.starts import possible_draws, ranked_starts, spread_draws
from torchis.search.stopping import Ends
from torchis.search.survey import Survey, survey_density, survey_outputs

DRAW = Stage("start draw")
_EARLIER_DRAW = "start"  # Their label in runs of the releases that had no stopping rule.
_LEAST_DRAWS = 18  # With fewer, a tenth of the prior too often has none, and a survey cannot vouch for it.
_UNSEEN = 0.1  # That tenth.
_EXTRA_DRAWS = 4  # Beyond one an axis: enough that a few can disagree with the rest.
_DRAWS_PER_START = 3  # They choose among the starts and train the survey, at a fraction of a climb's cost.
_CHECKS_PER_AXIS = {Climber.DENSITY: 1.5, Climber.OUTPUTS: 0.5}  # More axes have more places to be wrong in.
_SPARE_DRAWS = {Climber.DENSITY: 12, Climber.OUTPUTS: 5}  # Beyond one an axis, in the least budget.
_APART = 0.25  # In the prior's sds. A given point this far from any higher one is as good as a draw.


class Exploration:
    """Reads the history by its outputs or else by its values, draws from the prior, and keeps the survey.

    Attributes:
        space: How distances between calls are measured.
        climber: What the climbs step by.
        objective: The calls, with their local models.
        draws: A mask, `(n,)`, of those that are spread over the prior, and so favour no mode.
        num_draws: How many those are.
    """

    objective: OutputObjective | DensityObjective

    def __init__(self, guess: Frame | None, state: RunState) -> None:
        assert state.surrogate is not None
        target, self._guess, origin = state.target, guess, state.history.latent.new_zeros(state.dim)
        self.climber, self.draws = state.surrogate.climber(target), origin[:0].bool()
        self._problem = Problem.of(target) if self.climber is Climber.OUTPUTS else None
        self.space = Axes(tuple(sorted({*target.prior.flat_axes, *target.periodic})), target.periodic)
        self._survey = Survey(1.0, torch.ones_like(origin), origin[None][:0])
        self._sloped = (
            self._problem is not None and self._problem.comparison.jacobians(state.history) is not None
        )
        self.num_draws = 0
        self._drawn = 0  # At the last survey.
        self._runs: Runs | None = None
        self._model: OutputModel | None = None
        self._local: LocalModel | None = None

    @property
    def axes(self) -> list[int]:
        """The latent axes that cost calls."""
        return self._problem.model if self._problem else list(range(len(self.shape)))

    @property
    def has_slopes(self) -> bool:
        """Whether the model gives Jacobians that its values bear out."""
        return self._sloped and self.suspect is None

    def draws_for(self, starts: int) -> int:
        """How many draws come before this many starts. A Jacobian stands for those that fix a plane."""
        if self.has_slopes:
            return min(len(self.axes), _LEAST_DRAWS // 3) + _EXTRA_DRAWS + starts
        return max(len(self.axes) + _EXTRA_DRAWS + _DRAWS_PER_START * starts, _LEAST_DRAWS)

    @property
    def check_size(self) -> int:
        """How many fresh draws test an emulator."""
        return SETTINGS.least_check_size + int(_CHECKS_PER_AXIS[self.climber] * len(self.axes))

    @property
    def least_calls(self) -> int:
        """The smallest budget that gives an answer, though its search will be cut short."""
        return len(self.axes) + _SPARE_DRAWS[self.climber] + self.check_size + 2 * (len(self.shape) + 1)

    @property
    def blindness(self) -> float:
        """The survey's own, plus a little while there are too few draws for it to vouch for the prior."""
        return min(self._survey.blindness + _UNSEEN * max(1 - self._drawn / _LEAST_DRAWS, 0), 1.0)

    @property
    def fits_badly(self) -> bool:
        return self._survey.fits_badly

    @property
    def shape(self) -> Tensor:
        return self._survey.shape

    @property
    def peaks(self) -> Tensor:
        return self._survey.peaks

    @property
    def suspect(self) -> int | None:
        """The latent axis along which the model's values have contradicted its Jacobians."""
        return None if self._runs is None else self._runs.suspect

    @property
    def _places(self) -> Tensor:
        """The calls, `(n, k)`, in a space whose distances say how likely two are to share a basin."""
        latent = self.objective.latent
        return (self.space.offsets(latent, 0 * self.shape) / self.shape)[:, self.axes]

    def best_starts(self, count: int, unused: Tensor) -> list[tuple[int, float, bool]]:
        """So many `unused` draws, each as its row, its gap to a higher call, and whether it is underrated.

        Those come first: the survey predicts too little for them, or they match the best run's residuals.
        """
        latent = self.objective.latent
        outlying = (latent * ~axis_mask(self.space.flat, latent))[:, self.axes].square().sum(1)
        rows, gaps = ranked_starts(self._places, self.objective.heights, self.draws, unused, outlying)
        underrated = self._survey.underrated
        if self._problem and self._runs:
            underrated = tuple(matching_draws(self._problem, self._runs, unused).tolist())
        starts = [
            (row, gap, row in underrated) for row, gap in zip(rows.tolist(), gaps.tolist(), strict=True)
        ]
        return sorted(starts, key=lambda start: not start[2])[:count]

    def spacing(self, row: int) -> float:
        """The radius around a call that holds enough others for a slope and a curvature."""
        places = self._places
        gaps = (places - places[row]).norm(dim=1).sort().values
        return float(gaps[min(3 * (places.shape[1] + 1), len(gaps) - 1)]) or math.inf

    def read(self, state: RunState, noise: float) -> bool:
        """Take in the history. Returns whether the outputs have just proved missing or too rough."""
        assert state.surrogate is not None
        history, before = state.history, self.climber
        if self._problem:
            self._runs = Runs.of(history, self._problem, self._runs)
            if self._runs.are_missing or state.surrogate.climber(state.target) is Climber.DENSITY:
                self.climber, self._problem, self._runs = Climber.DENSITY, None, None
                self._survey = Survey(1.0, torch.ones_like(self.shape), self.peaks[:0])
        if self._problem and self._runs:
            self.objective = OutputObjective(self._problem, self._runs, self._survey.compressed)
        else:
            self._local = self._local or LocalModel(state.dim).to(history.latent)
            values, sds = heights(history, state.target.periodic), history.noise.clamp_min(noise)
            self.objective = DensityObjective(
                history.latent, values, sds, self.space, state.random, self._local
            )
        self.draws = history.labelled(DRAW.label, _EARLIER_DRAW)
        if (given := history.labelled(GIVEN.label)).any():
            self.draws[given] = gaps_to_higher(self._places[given], self.objective.heights[given]) > _APART
        self.num_draws = int(self.draws.sum())
        return self.climber is not before

    def draw(self, n: int, state: RunState) -> Batch:
        """`n` more draws, which keep to where calls seem to work."""
        history, prior = state.history, state.target.prior
        reach = possible(history).double() if self._runs is None else self._runs.reach
        latent = spread_draws(n, num_asked(DRAW, state), self._guess, state.dim, state.random)
        told = (reach >= 0) & history.fresh[: len(reach)]
        if (reach[told] < 1).any() and ((reach[told] > 0).any()):
            calls = history.latent[: len(reach)][told]
            latent = possible_draws(n, calls, reach[told], prior, self.space, self.axes, state.random)
        return Batch(latent, DRAW)

    def survey(self, untouched: Tensor, ends: Ends, state: RunState) -> None:
        """Fit a GP over the whole prior, and judge it on the draws that no climb has left from."""
        objective, tests, self._drawn = self.objective, self.draws & untouched, self.num_draws
        if isinstance(objective, DensityObjective):
            self._survey = survey_density(objective, self.draws)
        else:
            self._model = self._model or OutputModel(objective.problem, self.shape)
            self._survey = survey_outputs(self._model, objective.runs, self.draws, tests, ends, state.random)
            self.objective = OutputObjective(objective.problem, objective.runs, self._survey.compressed)
