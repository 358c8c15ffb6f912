"""A straight line as a Cobaya theory, and likelihoods that use it in several ways."""

import numpy as np
from cobaya.likelihood import Likelihood
from cobaya.theory import Theory

TIMES, DATA, SD = np.array([-1.0, 0, 1, 2]), np.array([-0.7, 1.2, 3.3, 4.9]), 0.3
CALLS, MOST_CALLS = [], np.inf


class Line(Theory):
    params = {"level": None, "slope": None, "end": {"derived": True}}  # noqa: RUF012

    def calculate(self, state, want_derived=True, level=0, slope=0):
        if len(CALLS) >= MOST_CALLS:
            raise KeyboardInterrupt
        CALLS.append((level, slope))
        if level > 8:
            raise ArithmeticError("too high")
        state |= {"line": np.polynomial.Polynomial([level, slope]), "derived": {"end": level + 3 * slope}}

    def get_curve(self, times, scale=1.0):
        return {"index": np.arange(len(times)), "values": scale * self.current_state["line"](times)}

    def get_line(self):
        return self.current_state["line"]


class Shifted(Likelihood):
    type = "toy"
    params = {"offset": None, "first": {"derived": True}}  # noqa: RUF012
    asks = "arrays"

    def get_requirements(self):
        return {"curve": None, "line": None}

    def logp(self, _derived=None, offset=0):
        if self.asks == "object":
            values = self.provider.get_line()(TIMES)
        elif self.asks == "secretly":
            values = self.theory.get_curve(TIMES)["values"] + 0 * self.provider.get_curve(TIMES)["values"]
        else:
            curve = self.provider.get_curve(TIMES + offset * (self.asks == "moving"), scale=2.0)
            values = curve["values"][curve["index"]] / 2
        values += offset
        if _derived is not None:
            _derived["first"] = values[0]
        return -0.5 * np.sum(((values - DATA) / SD) ** 2)

    def initialize_with_provider(self, provider):
        self.provider, self.theory = provider, provider.requirement_providers["curve"]
