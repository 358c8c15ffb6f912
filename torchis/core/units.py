"""The units that arrays carry, and conversions between them."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

_PROBES = np.array([0.0, 1.0, 2.0])


@dataclass(frozen=True)
class Unit:
    """A unit as `text`, from `"astropy"`, `"pint"`, a `"numpy"` time, or a mere `"note"` in xarray's `attrs`.

    Attributes:
        example: A quantity of pint's, which knows the user's own registry.
    """

    library: str
    text: str
    example: Any = field(default=None, compare=False)

    def attached(self, values: np.ndarray) -> Any:
        """The values as the user's library has them."""
        return self.quantity(values, self.text) if self.library in ("astropy", "pint") else values

    def quantity(self, values: Any, text: str) -> Any:
        if self.library == "astropy":
            from astropy import units

            return values << units.Unit(text)
        import pint

        return (pint.Quantity if self.example is None else type(self.example))(values, text)


def without_unit(value: Any) -> tuple[Any, Unit | None]:
    """The numbers of a quantity and its unit. Anything else comes back as it is."""
    if type(getattr(value, "unit", None)).__module__.startswith("astropy"):
        return value.value, Unit("astropy", value.unit.to_string())
    if hasattr(type(value), "magnitude") and hasattr(type(value), "units"):
        return value.magnitude, Unit("pint", format(value.units, "D"), type(value)(1.0, value.units))
    if isinstance(dtype := getattr(value, "dtype", None), np.dtype) and dtype.kind in "mM":
        return value, Unit("numpy", "{1}{0}".format(*np.datetime_data(dtype)))
    return value, None


def pure_number(value: Any) -> Any:
    """A quantity whose units cancel, such as mJy / Jy, as a number. Anything else comes back as it is."""
    bare, unit = without_unit(value)
    try:
        return value if unit is None else bare * conversion(unit, Unit(unit.library, ""), "It")[0]
    except ValueError:
        return bare


def conversion(
    given: Unit | None, wanted: Unit | None, what: str, power: int | None = None
) -> tuple[float, float]:
    """The factor and then the shift that take numbers from one unit to that of the data.

    Args:
        what: The numbers' name in a message.
        power: They are differences, such as sds, to this power.
    """
    if given is None or wanted is None:
        if (lone := given or wanted) and lone.library != "note" and lone.text not in ("", "dimensionless"):
            has, lacks = (what, "the data") if given else ("the data", what)
            warnings.warn(
                f"There is a unit, {lone.text}, on {has} and none on {lacks}, so the numbers are compared as "
                "they are. Give both their units, or neither.",
                stacklevel=2,
            )
        return 1.0, 0.0
    if given.text == wanted.text and power != 2:
        return 1.0, 0.0
    if given.library == wanted.library == "numpy":
        return float(np.timedelta64(1, given.text) / np.timedelta64(1, wanted.text)), 0.0  # type: ignore[call-overload]
    readers = [unit for unit in (wanted, given) if unit.library in ("astropy", "pint")]
    for reader in readers or [Unit("pint", ""), Unit("astropy", "")]:
        try:
            zero, one, two = _converted(reader, given.text, wanted.text, power)
        except Exception:  # Each library has errors of its own, and may be absent.
            continue
        if np.isclose(two - one, one - zero, rtol=1e-9, atol=0):
            return float(one - zero), 0.0 if power else float(zero)
    both = f"The unit of {what} is {given.text!r} and that of the data {wanted.text!r}"
    if "note" not in (given.library, wanted.library):
        raise ValueError(f"{both}, and no factor turns one into the other. Convert them to one unit.")
    warnings.warn(f"{both}. No conversion is known, so the numbers are compared as they are.", stacklevel=2)
    return 1.0, 0.0


def _converted(reader: Unit, given: str, wanted: str, power: int | None) -> np.ndarray:
    source, target = reader.quantity(_PROBES.copy(), given), reader.quantity(_PROBES.copy(), wanted)
    if power is not None:
        source, target = source - source[0], target - target[0]
        target = target if power == 1 else target**power
    if reader.library == "pint":
        return source.m_as(target.units)
    from astropy import units

    if power is not None and hasattr(target.unit, "function_unit"):  # A difference of magnitudes is in mag.
        return source.to_value(target.unit.function_unit)
    return source.to_value(target.unit, units.temperature())
