"""The first stage: a multi-start search for the modes. It chooses the starts, and says when to stop."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchis.core.frame import Frame
from torchis.core.history import GIVEN, Batch
from torchis.core.neighbours import find_rows
from torchis.core.settings import SETTINGS
from torchis.core.values import full_depth, heights, is_flat
from torchis.parts import Climber, RunState
from torchis.proposals.default.candidates import CANDIDATE, CandidateModes
from torchis.proposals.default.climbs import Climbs, Start
from torchis.proposals.default.exploration import DRAW, Exploration
from torchis.proposals.default.noise import NoiseProbe, Repeat
from torchis.proposals.default.stage import CLIMB, REFINE, Budget, Probe, labels_of, owners
from torchis.search.stopping import Ends

_CLIMB_KINDS = CLIMB, CANDIDATE, "lead"  # Some runs of format 3 have that label for a candidate.
_SEARCH_SHARE = 0.6  # Of the budget. Climbs that would pass it wait until a check has passed.
_OVERRUN = 0.08  # This much later, the climbs under way are given up.
_KEPT_BACK = 2.5  # Times (d + 2)² calls, for a last climb on log-densities and for their emulator.
_SLACK = 2.0  # The verdict tolerates so many times the risk at which the search stops: six starts for eight.
_FIRST_RADIUS, _RESTART_RADIUS = 0.5, 0.25  # Times √k. The first climb may have to cross the prior.
_SHARE_OF_GAP = 0.5  # A later one stays this clear of the nearest higher call, which may be of another basin.
_STARTS_PER_PEAK = 6  # Beyond one climb from a peak of the survey for each heavy mode.
_HIDES_IMAGES = 0.5  # A survey that is less blind would show a mode's images under a symmetry itself.
_SURVEY_GROWTH = 1.3  # Of the calls, between surveys.
_WORTH_A_FRAME = 5.5  # In log mass below the heaviest mode: a lighter arm holds under half a percent.
_NEAR_GUESS = 2.0  # Times √d in its half-widths. A mode farther off is not the one that was meant.


class Search:
    """Draws from the prior, and climbs from one start after another until a stopping rule is met.

    Args:
        guess: A latent region for some of the first draws.
        effort: A factor on the number of starts.
        reserved: Calls of the budget that are not for the emulator.

    Attributes:
        inherited: Whether earlier work has found the modes, so that it stands for the search.
    """

    def __init__(self, guess: Frame | None, effort: float, reserved: float, state: RunState) -> None:
        self._guess, self._effort, self._reserved = guess, effort, reserved
        self.exploration, self.noise, self._repeat = Exploration(guess, state), NoiseProbe(), Repeat()
        self._climbs, self._candidates = Climbs(self.exploration), CandidateModes(state)
        self.inherited = False
        self._exhausted = -1.0  # The budget under which it could go no further.
        self._width = 1  # How many calls the run has out at once.
        self._share = _SEARCH_SHARE  # Of the budget, that the climbs may take.
        self._draws_wanted = self.exploration.draws_for(1)
        self._begun = self._from_peaks = 0  # The climbs so far, and those of them from a peak of the survey.
        self._used = self._followed = state.history.latent[:0]  # Their starts; what refining overlooked.
        self._surveyed = 0, self._standing  # The calls and the standing at the last survey.

    @property
    def ends(self) -> Ends:
        """What it has found."""
        return self._climbs.ends

    @property
    def starts_wanted(self) -> int:
        """How many independent starts the stopping rule asks for in all, as things stand."""
        if self.inherited or self.is_guessed:
            return 0
        return self.ends.starts_wanted(self.exploration.blindness, self.exploration.fits_badly, self._effort)

    @property
    def is_finished(self) -> bool:
        return bool(self.ends.basins) and not self._climbs and self.ends.starts >= self.starts_wanted

    @property
    def is_enough(self) -> bool:
        """Whether it is finished, or the budget has ended it so nearly so that this is no cause for doubt."""
        least = self.ends.starts_wanted(
            self.exploration.blindness, self.exploration.fits_badly, self._effort, _SLACK
        )
        return bool(self.ends.basins) and self.ends.starts >= min(least, self.starts_wanted)

    @property
    def is_guessed(self) -> bool:
        """Whether the only heavy mode lies where the user said, and no harder search was asked for."""
        if self._guess is None or len(heavy := self.ends.heavy()) != 1 or self._effort > 1:
            return False
        return self._is_near_guess(heavy[0].frame.centre, _NEAR_GUESS)

    def is_active(self, state: RunState) -> bool:
        """Whether it wants more calls, or waits for some."""
        if not self.ends.basins or self._climbs:
            return True
        busy = any(probe.is_out(state) for probe in self._probes) or self._draws_lacking > 0
        return (busy or self._candidates.are_unread) and not self._is_out_of_calls(state)

    def can_resume(self, state: RunState) -> bool:
        """Whether it is unfinished, and has not yet tried to go on under this budget."""
        return not self.is_finished and self._exhausted != Budget.of(state).total

    def is_waiting(self, state: RunState) -> bool:
        """Whether it has found a mode, and only waits for values that it has asked for."""
        return bool(self.ends.basins and len(state.pending) and not self._climbs and not self._unasked(state))

    def batch_size(self, state: RunState) -> int:
        return self._unasked(state) or max(state.dim + 1, len(state.history) // 4)

    def propose(self, n: int, state: RunState) -> Batch:
        """Probes, steps and the draws that it wants; then, for idle workers, spare steps and draws."""
        if n > self._unasked(state):
            self._width = max(self._width, n + len(state.pending))
        for probe in self._probes:
            if probe.unasked(state):
                return probe.propose(n, state)
        if batch := self._climbs.propose(n, spare=False):
            return batch
        if draws := self._draws_unasked(state):
            return self.exploration.draw(min(n, draws), state)
        return self._climbs.propose(n, spare=True) or self.exploration.draw(n, state)

    def adapt(self, state: RunState) -> None:
        if self.exploration.read(state, self.noise.sd) | self.noise.adapt(state):
            self._climbs = Climbs(self.exploration)  # Those so far took noise or roughness for slope.
        if not self.exploration.objective.heights.isfinite().any() or is_flat(state.history):
            return
        if self._is_out_of_calls(state):
            self.stop(state)
        elif not self._repeat.is_out(state):
            self._climbs.step(self.noise.sd, self._calls_for_each_start(state), state)
            self._plan(state)

    def follow(self, overlooked: Callable[[Tensor, Tensor], Tensor], state: RunState) -> None:
        """Take up the highest call that is `overlooked`, by its point and height, in the emulator's draws.

        One far above every climb's end is a mode that the starts have all missed, so they must go on.
        """
        self.exploration.read(state, self.noise.sd)
        objective, latent = self.exploration.objective, state.history.latent
        best = int(objective.heights.argmax())
        if objective.heights[best] > self.ends.top + full_depth(state.dim) / 2 + 3 * self.noise.sd:
            self._climbs.note_end(REFINE.label, self._climbs.recalled(self._among_others(CANDIDATE, best))[0])
            self._exhausted = -1.0
        high = objective.heights > objective.heights.max() - SETTINGS.negligible_log_mass - 3 * self.noise.sd
        rows = (high & (find_rows(latent, self._followed) < 0)).nonzero()[:, 0]
        if not len(rows := rows[overlooked(objective.latent[rows], objective.heights[rows])]):
            return
        start = self._among_others(CANDIDATE, int(rows[objective.heights[rows].argmax()]))
        self._followed = torch.cat([self._followed, latent[start.row, None]])
        basin, is_top = self._climbs.recalled(start)
        if not is_top and basin.height > self.ends.top and not self._is_out_of_calls(state):
            self._begin([start], state)
        elif basin in (ends := self.ends.including(basin)).heavy(_WORTH_A_FRAME):
            self._climbs.ends = ends

    def merge(self, peaks_at: Callable[[Tensor], Tensor]) -> None:
        """Count as one the basins that the emulator has on one peak, such as the ends of climbs on a ring."""
        heavy = self.ends.heavy()
        peaks = peaks_at(torch.stack([basin.frame.centre for basin in heavy])).tolist()
        self._climbs.ends = self.ends.merged(dict(zip(heavy, peaks, strict=True)))

    def resume(self, state: RunState) -> None:
        """Go on with a search that was cut short, now with all the calls that are left."""
        if not self._affords_climb(state):
            self._share = 1.0
        self.adapt(state)
        if not self.is_active(state):
            self._exhausted = Budget.of(state).total

    def stop(self, state: RunState) -> None:
        """End the search now, with at least one mode."""
        self.exploration.read(state, self.noise.sd)
        if not self._climbs and not self.ends.basins:
            self._begin_at_best(state)
        self._climbs.stop()

    def restore(self, state: RunState, ended: bool) -> None:
        """Work out from a stored run's labels what its climbs found. It may have `ended` at a check."""
        self.noise.adapt(state)
        self.exploration.read(state, self.noise.sd)
        history, values = state.history, self.exploration.objective.heights
        labels = [label for kind in _CLIMB_KINDS for label in labels_of(f"{kind} ", history)]
        self._begun = max((int(label.split()[1]) for label in labels), default=0)
        own, refined = owners(labels, history), history.labelled(REFINE.label)
        tops, rows = values.where(own, -torch.inf).max(1)
        for index in tops.argsort(descending=True)[: int(tops.isfinite().sum())].tolist():
            start = replace(self._among_others(labels[index], int(rows[index])), alone=bool(self.ends.basins))
            basin, is_top = self._climbs.recalled(start)
            joined = self._climbs.valleys.rose_from(start.row, values, self.noise.sd, state)
            # One that refining followed had ended too.
            if is_top or joined or (own[index].cumsum(0) * refined).any():
                known = basin if (is_top and not joined) or not self.ends.basins else None
                self._climbs.note_end(start.label, known)
            else:
                self._climbs.begin([start], self.noise.sd, state)
        if self.ends.basins:
            self._draws_wanted = 0
            self.exploration.survey(self.exploration.draws, self.ends, state)
            # The ends are known again only roughly, and earlier releases had no stopping rule.
            searched = 2 * self.ends.starts >= self.starts_wanted or not history.labelled(DRAW.label).any()
            self.inherited = ended and searched and self._effort == 1

    # Choosing the starts.

    def _plan(self, state: RunState) -> None:
        """Begin the climbs that are due: the first, those from candidates, and those that the rule wants."""
        if not (self.ends.basins or self._climbs):
            self._inherit(state)
        room = self._width
        if self.ends.basins and self.exploration.climber is Climber.OUTPUTS:  # In a batch, each is less work.
            room = max(room, 2, self.ends.starts // 2)
        if self._draws_lacking > 0 or len(self._climbs) >= room:
            return
        calls, standing = self._surveyed
        if len(state.history) >= _SURVEY_GROWTH * calls or self._standing != standing:
            self._survey(state)
        suspicious = self.exploration.fits_badly and self.ends.basins and self.starts_wanted > 1
        if suspicious and self._affords_climb(state):
            self._candidates.extend_rows(self.ends)
        if self._candidates.is_out(state):
            return
        if self.ends.basins:
            self._follow_candidates(state)
        elif not self._climbs:
            self._begin_at_best(state)
        self._restart(room - len(self._climbs), state)

    def _inherit(self, state: RunState) -> None:
        """Take over a mode that given points have climbed. If they span the prior, they were a search."""
        given, row = state.history.labelled(GIVEN.label), int(self.exploration.objective.heights.argmax())
        if given[row]:
            basin, is_top = self._climbs.recalled(self._among_others(CLIMB, row))
            self._climbs.note_end(GIVEN.label, basin if is_top else None)
            spread = int((self.exploration.draws & given).sum()) > len(self.ends.axes) + 2
            self.inherited = is_top and spread and self._effort == 1
        self._draws_wanted = self.exploration.draws_for(1) * (not self.inherited)

    def _survey(self, state: RunState) -> None:
        self._surveyed = len(state.history), self._standing
        self.exploration.survey(self._unused(state), self.ends, state)
        if self._affords_climb(state):
            self._candidates.queue(self.exploration.peaks)
            if self.ends.starts < self.starts_wanted and self.exploration.blindness > _HIDES_IMAGES:
                self._candidates.reflect(self.ends, state)

    def _begin_at_best(self, state: RunState) -> None:
        objective = self.exploration.objective
        row = int(objective.heights.argmax())
        spacing = self.exploration.spacing(row) if state.history.labelled(GIVEN.label)[row] else math.inf
        radii = self._radii(spacing, _FIRST_RADIUS)
        if self._guess is not None and self._is_near_guess(objective.latent[row], 2 * _NEAR_GUESS):
            radii = radii.minimum(self._guess.sds * math.sqrt(state.dim))
        self._begin([Start(CLIMB, row, radii, alone=False)], state)

    def _follow_candidates(self, state: RunState) -> None:
        if not self.inherited:
            best = state.history.latent[heights(state.history, ()).argmax()]
            self.noise.begin(replace(self.ends.heavy()[0].frame, centre=best), state)
        exploration, unused, starts = self.exploration, self._unused(state), []
        # Peaks that lead back to known modes say that the survey is poor, so their climbs are rationed.
        ration = len(self.ends.heavy()) + self.ends.starts // _STARTS_PER_PEAK
        ration *= len(self.ends.axes) <= SETTINGS.most_dimensions
        for row, radii in self._candidates.promising(exploration, state):
            if unused[row] and radii is not None:
                starts.append(Start(CANDIDATE, row, radii))
            elif unused[row] and self._from_peaks < ration:
                gap = float(self.ends.gaps(exploration.objective.latent[row, None]).min())
                radii = self._radii(_SHARE_OF_GAP * (gap or exploration.spacing(row)))
                starts.append(Start(CANDIDATE, row, radii))
                self._from_peaks += 1
        self._begin(starts, state)

    def _restart(self, room: int, state: RunState) -> None:
        exploration, begun = self.exploration, self.ends.starts + self._climbs.independent
        if (count := min(self.starts_wanted - begun, room)) <= 0 or not self._affords_climb(state):
            return
        unused = exploration.draws & self._unused(state) & exploration.objective.heights.isfinite()
        more = exploration.num_draws + 2 * (count - int(unused.sum()))
        self._draws_wanted = max(exploration.draws_for(begun + count), more)
        if self._draws_lacking <= 0:
            starts = [
                Start(CLIMB, row, self._radii(_SHARE_OF_GAP * gap), uses_draws=not underrated)
                for row, gap, underrated in exploration.best_starts(count, unused)
            ]
            self._begin(starts, state)

    def _begin(self, starts: list[Start], state: RunState) -> None:
        numbered = [replace(s, label=f"{s.label} {self._begun + i}") for i, s in enumerate(starts, 1)]
        self._begun += len(starts)
        self._used = torch.cat([self._used, state.history.latent[[start.row for start in starts]]])
        self._climbs.begin(numbered, self.noise.sd, state)

    def _among_others(self, label: str, row: int) -> Start:
        return Start(label, row, self._radii(self.exploration.spacing(row)), alone=False)

    def _radii(self, radius: float, most: float = _RESTART_RADIUS) -> Tensor:
        return self.exploration.shape * min(radius, most * math.sqrt(len(self.ends.axes)))

    def _unused(self, state: RunState) -> Tensor:
        """A mask, `(n,)`, of the calls that no climb has started from."""
        return ~(state.history.latent[:, None] == self._used).all(2).any(1)

    def _is_near_guess(self, latent: Tensor, reach: float) -> bool:
        return self._guess is not None and bool(self._guess.radius(latent[None]) < reach * len(latent) ** 0.5)

    # What is still wanted, and what can be afforded.

    @property
    def _standing(self) -> tuple[int, float]:
        """What a survey depends on: the number of heavy basins, and roughly the top."""
        level = self.ends.top // SETTINGS.negligible_log_mass if self.ends.basins else 0
        return len(self.ends.heavy()), level

    @property
    def _probes(self) -> tuple[Probe, ...]:
        return self._repeat, self.noise, self._candidates, self._climbs.valleys

    @property
    def _draws_lacking(self) -> int:
        return self._draws_wanted - self.exploration.num_draws

    def _draws_unasked(self, state: RunState) -> int:
        return max(self._draws_lacking - int(state.pending.labelled(DRAW.label).sum()), 0)

    def _unasked(self, state: RunState) -> int:
        probes = sum(probe.unasked(state) for probe in self._probes)
        return probes + self._climbs.unasked + self._draws_unasked(state)

    def _calls_for_each_start(self, state: RunState) -> float:
        """What the budget leaves for each of those that are still wanted."""
        spare = Budget.of(state, self._reserved).left - self._kept_back(state)
        return spare / max(self.starts_wanted - self.ends.starts, 1)

    def _kept_back(self, state: RunState) -> float:
        dear = self.exploration.climber is Climber.DENSITY
        return _KEPT_BACK * (state.dim + 2) ** 2 * (dear and self._share < 1)

    def _affords_climb(self, state: RunState) -> bool:
        """Whether another may begin now, or must wait until a check has passed."""
        budget = Budget.of(state, self._reserved)
        return budget.spent_share < self._share and budget.left > self._kept_back(state)

    def _is_out_of_calls(self, state: RunState) -> bool:
        budget = Budget.of(state, self._reserved)
        overrun = bool(self.ends.basins) and budget.spent_share > self._share + _OVERRUN
        return overrun or budget.left <= 2 * self.exploration.check_size
