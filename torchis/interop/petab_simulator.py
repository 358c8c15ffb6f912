"""Running a PEtab problem's experiments with libroadrunner."""

import itertools
import math
import threading
import zlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import libsbml
import numpy as np
import roadrunner
import sympy

from torchis.interop.petab_model import Model, Output

_START = "torchis_start_"
# A state is steady once a tenfold time moves it by under so many tolerances. Earlier it may be just slow.
_HORIZONS, _DRIFT = np.r_[0, 10.0 ** np.arange(5, 13)], 100
_MOST_STEPS = 20_000  # Between two times.
# The solver can stall just before a jump in a rate. It then starts again, and skips this share of that time.
_MOST_STALLS, _GAP = 6, 1e-12
# libSBML sets the process's locale and then restores it, so two threads at once can leave it as "C".
_COMPILING = threading.Lock()


class _Formulas:
    """Expressions as one function of a dict by name."""

    def __init__(self, expressions: list[sympy.Expr]) -> None:
        symbols = list(sympy.Tuple(*expressions).free_symbols)
        self._names = list(map(str, symbols))
        self._function = sympy.lambdify(symbols, expressions, dummify=True)
        self._function.__module__ = __name__  # Or pickle would look for it in every module.

    def __call__(self, values: Mapping[str, Any]) -> list[Any]:
        return self._function(*(values[name] for name in self._names))


class _Period:
    """The changes at its start, the times to stop at, and the `outputs` in it, by their places among all."""

    def __init__(self, periods: dict[float, dict], start: float, outputs: dict[int, Output]) -> None:
        self.targets, self.values = list(map(str, periods[start])), _Formulas(list(periods[start].values()))
        asked, end = [each.time for each in outputs.values()], [time for time in periods if time > start][:1]
        self.times = [0.0, math.inf] if start == -math.inf else sorted({start, *asked, *end})
        formulas = list(dict.fromkeys(each.formula for each in outputs.values()))
        self.observe, self.places = _Formulas(formulas), list(outputs)
        self.cells = (
            [formulas.index(each.formula) for each in outputs.values()],
            [*map(self.times.index, asked)],
        )


class Simulator:
    """From the model's parameters, by name, to an array for each of `sets`; NaN if an integration fails."""

    def __init__(self, model: Model, sets: Mapping[str, Sequence[Output]], rtol: float, atol: float) -> None:
        outputs, self._sizes = (
            [*itertools.chain(*sets.values())],
            {name: len(each) for name, each in sets.items()},
        )
        self._sbml, self._size, self._rtol, self._atol = model.tables.sbml, len(outputs), rtol, atol
        self._selections = {str(name): selection for name, selection in model.selections.items()}
        within: dict[tuple[str, float], dict[int, Output]] = {}
        for place, each in enumerate(outputs):
            within.setdefault((each.experiment, model.start_of(each)), {})[place] = each
        self._experiments = [
            [_Period(periods, start, within.get((name, start), {})) for start in periods]
            for name, periods in model.experiments.items()
        ]
        # A run's directory watches these for edits.
        described = f"{self._sbml}{model.tables.fixed}{model.tables.experiments}{outputs}"
        self.checksums = {"of the PEtab problem": float(zlib.crc32(described.encode()))}
        self._runners: dict[Any, Any] = {}
        for periods in self._experiments:  # A model that cannot be compiled is refused before any call.
            self._runner(periods[0].targets)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_runners": {}}

    def __call__(self, parameters: Mapping[str, Any]) -> dict[str, np.ndarray]:
        values, level = {name: np.float64(x) for name, x in parameters.items()}, roadrunner.Logger.getLevel()
        roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)  # The summary counts the failures.
        outputs, stalls = np.full(self._size, np.nan), list[float]()
        try:
            for periods in self._experiments:
                runner = self._runner(periods[0].targets)
                while not self._run(runner, periods, values, stalls, outputs):
                    stalls.append(runner.model.getTime())
                    if len(stalls) > _MOST_STALLS:
                        return {name: np.full(size, np.nan) for name, size in self._sizes.items()}
        finally:
            roadrunner.Logger.setLevel(level)
        ends = np.cumsum([*self._sizes.values()])
        return dict(zip(self._sizes, np.split(outputs, ends[:-1]), strict=True))

    def _run(self, runner: Any, periods: list[_Period], values: dict, stalls: list, outputs: Any) -> bool:
        """Fill in one experiment's `outputs`, and say whether that worked."""
        with suppress(RuntimeError), np.errstate(all="ignore"):
            for name, value in zip(periods[0].targets, periods[0].values(values), strict=True):
                runner.model.setValue(f"init({_START}{name})", float(value))
            runner.resetAll()
            runner.integrator.absolute_tolerance = self._atol  # It is scaled by the present values.
            for period in periods:
                runner.model.setTime(period.times[0])
                if period is not periods[0]:
                    self._change(runner, period, values)
                rows = self._integrate(runner, period.times, sorted(stalls))
                columns = period.observe(dict(zip(self._selections, rows.T, strict=True)) | values)
                outputs[period.places] = np.array(np.broadcast_arrays(*columns, period.times))[period.cells]
            return True
        return False

    def _runner(self, starting: Sequence[str]) -> Any:
        """This thread's compiled model, in which the `starting` symbols take their values from parameters."""
        key = threading.get_ident(), frozenset(starting)
        if key not in self._runners:
            with _COMPILING:
                self._runners[key] = self._compiled(starting)
        return self._runners[key]

    def _compiled(self, starting: Sequence[str]) -> Any:
        document = libsbml.readSBMLFromString(self._sbml)
        model = document.getModel()
        for name in starting:  # As initial assignments, so that the model's own follow from them.
            model.removeInitialAssignment(name)
            parameter, assignment = model.createParameter(), model.createInitialAssignment()
            parameter.setId(_START + name), parameter.setValue(1.0), parameter.setConstant(True)
            assignment.setSymbol(name), assignment.setMath(libsbml.parseL3Formula(_START + name))
        runner = roadrunner.RoadRunner(libsbml.writeSBMLToString(document))
        runner.timeCourseSelections = list(self._selections.values())
        runner.integrator.relative_tolerance, runner.integrator.maximum_num_steps = self._rtol, _MOST_STEPS
        return runner

    def _change(self, runner: Any, period: _Period, parameters: dict[str, Any]) -> None:
        state = dict(zip(self._selections, runner.getSelectedValues(), strict=True))
        changes = dict(zip(period.targets, period.values(state | parameters), strict=True))
        # In PEtab a concentration stays as its compartment changes, so all are set after the sizes.
        ruled = runner.getAssignmentRuleIds()
        last = [
            name for name, selection in self._selections.items() if selection != name and name not in ruled
        ]
        for name in (*changes, *last):
            runner.model.setValue(self._selections[name], float(changes.get(name, state[name])))

    def _integrate(self, runner: Any, times: list[float], stalls: list[float]) -> np.ndarray:
        """The selections at these times, of which the first is now and the last may be infinite."""
        finite = [time for time in times if time < math.inf]
        if stalls or len(finite) == 1:
            rows = [_advance(runner, *span, stalls) for span in itertools.pairwise([finite[0], *finite])]
        else:
            rows = runner.simulate(times=finite)
        if len(finite) == len(times):
            return np.array(rows)
        before: Any = np.nan
        for span in itertools.pairwise(finite[-1] + _HORIZONS):
            last = _advance(runner, *span, stalls)
            state = [
                runner[name] for name in (*runner.model.getFloatingSpeciesIds(), *runner.getRateRuleIds())
            ]
            if np.allclose(state, before, _DRIFT * self._rtol, _DRIFT * self._atol):
                return np.vstack([rows, last])
            before = state
        raise RuntimeError("There is no steady state.")


def _advance(runner: Any, start: float, end: float, stalls: list[float]) -> Any:
    for before, after in [*((t - _GAP * abs(t), t + _GAP * abs(t)) for t in stalls), (end, end)]:
        if start < min(before, end):
            runner.simulate(times=[start, min(before, end)])
        start = max(start, after)
    runner.model.setTime(end)
    return runner.getSelectedValues()
