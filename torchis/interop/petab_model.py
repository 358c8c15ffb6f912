"""What an SBML model does with its symbols, and the problem's experiments in those terms."""

import math
import re
from typing import Any, NamedTuple

import libsbml
import sympy

from torchis.interop.petab_tables import Changes, Tables, refuse, symbol

TIME = symbol("time")
_USED = re.compile(r'(?:<ci[^>]*> *|(?:variable|symbol|conversionFactor)=")(\w+)')


class Output(NamedTuple):
    """A formula's value in an experiment, at a time."""

    experiment: str
    time: float
    formula: Any


class Model:
    """An SBML model with the `tables`' experiments.

    Attributes:
        selections: libroadrunner's name for each symbol that takes part in the simulation.
        experiments: Each period's changes to those. The first also sets those of the parameter table.
    """

    def __init__(self, tables: Tables) -> None:
        self._document = libsbml.readSBMLFromString(tables.sbml)  # It owns the model's memory.
        model = self._model = self._document.getModel()
        self.tables, self._estimated = tables, set(map(symbol, tables.priors))
        self._initial = {symbol(each.getSymbol()): each for each in model.getListOfInitialAssignments()}
        varied = {symbol(name) for name in re.findall(r'variable="(\w+)', tables.sbml)} | set(self._initial)
        parameters = {symbol(each.getId()): each for each in model.getListOfParameters()}
        self._defaults = {s: sympy.Float(p.getValue()) for s, p in parameters.items() if s not in varied}
        used = set(map(symbol, _USED.findall(tables.sbml)))
        others = [symbol(x.getId()) for x in (*model.getListOfCompartments(), *model.getListOfReactions())]
        self.selections = {name: str(name) for name in (*others, *(p for p in parameters if p in used), TIME)}
        for each in model.getListOfSpecies():
            name = each.getId()
            self.selections[symbol(name)] = name if each.getHasOnlySubstanceUnits() else f"[{name}]"
        self._known = {name: value for name, value in self._defaults.items() if name not in self._estimated}
        self._known |= tables.fixed
        self.experiments: dict[str, dict[float, Changes]] = {}
        self._outside: dict[str, dict[float, Changes]] = {}
        for name in dict.fromkeys(row.experiment for row in tables.measurements):
            self._add(name, tables.experiments[name])
        self._check_features(tables.sbml)

    def start_of(self, output: Output) -> float:
        """When its period starts."""
        name, time, _ = output
        if not (starts := [start for start in self.experiments[name] if -math.inf < start <= time]):
            raise ValueError(f"A measurement at time {time} comes before the start of {name}.")
        return starts[-1]

    def resolved(self, output: Output) -> Output:
        """In terms of the simulation's symbols and the estimated parameters."""
        known = self._outside[output.experiment][self.start_of(output)]
        return output._replace(formula=self._checked(output.formula.xreplace(known)))

    def _add(self, name: str, periods: dict[float, Changes]) -> None:
        """Keep the changes that the simulation needs apart from those that only formulas see."""
        inner, outer = self.experiments.setdefault(name, {}), self._outside.setdefault(name, {})
        outside = {s: value for s, value in self._known.items() if s not in self.selections}
        outside |= self.tables.fixed
        for start, changes in periods.items():
            if not inner:
                table = {s: s for s in (*self._estimated, *self.tables.fixed) if s in self.selections}
                changes = {s: value.xreplace(self._known) for s, value in (table | changes).items()}
            else:
                if self.tables.version == 1:  # There, an empty cell gives a parameter the model's value.
                    before = next(iter(periods.values()))
                    changes = {s: self._defaults[s] for s in before if s in self._defaults} | changes
                    self._check_initial({s for s in changes if changes[s] != before.get(s)})
                changes = {s: value.xreplace(outside) for s, value in changes.items()}
            for target, value in changes.items():
                state = self._checked(value).free_symbols - self._estimated
                if state and not (inner and target in self.selections):
                    raise refuse(f"the value of {target} in {name}, which depends on the state {state.pop()}")
                if (rule := self._model.getRuleByVariable(str(target))) and rule.isAssignment():
                    raise refuse(f"a change to {target}, which an assignment rule sets")
            inner[start] = {s: value for s, value in changes.items() if s in self.selections}
            outer[start] = outside = outside | {s: v for s, v in changes.items() if s not in self.selections}

    def _checked(self, formula: Any) -> Any:
        if unknown := formula.free_symbols - self._estimated - set(self.selections):
            raise ValueError(f"{unknown.pop()} has no value in the model or the tables. Give it one.")
        return formula

    def _check_initial(self, changed: set[sympy.Symbol]) -> None:
        """Version 1 does not say whether such a parameter follows the condition after pre-equilibration."""
        for target, each in self._initial.items():
            inputs = set(map(symbol, _USED.findall(each.toSBML()))) & set(self._defaults)
            if self._model.getParameter(str(target)) and changed & inputs:
                raise refuse(f"{target}, whose initial assignment's inputs change after pre-equilibration")

    def _check_features(self, sbml: str) -> None:
        model, starts = self._model, [list(periods) for periods in self.experiments.values()]
        steady = any(row.time == math.inf for row in self.tables.measurements)
        at_start = "".join(each.toSBML() for each in (*self._initial.values(), *model.getListOfRules()))
        features = {
            "SBML before level 2, version 2": (model.getLevel(), model.getVersion()) < (2, 2),
            "algebraic rules": "<algebraicRule" in sbml,
            "fast reactions": 'fast="true"' in sbml,
            "delays": "symbols/delay" in sbml,
            "events together with steady states, several periods or a late start": model.getNumEvents()
            and (steady or any(each != [0] for each in starts)),
            "a late start with initial assignments that may depend on time": self._initial
            and "symbols/time" in at_start
            and any(0 < abs(each[0]) < math.inf for each in starts),
        }
        for feature, present in features.items():
            if present:
                raise refuse(feature)
