"""Converts between the units that an FMU declares and those of a controller's model.

As in the FMI standard, a `Unit` is a factor and an offset on a product of powers of the SI base units. `parse` reads
one from text such as ``kg/h`` or ``J/(mol.K)``. `DeclaredUnits` reads an FMU's own definitions, and finds the
`Conversion` for each of its variables.
"""

from __future__ import annotations

import math
import re
import unicodedata
import warnings
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

from ...base import units
from ...base.errors import InputError

BASES = ("kg", "m", "s", "A", "K", "mol", "cd", "rad")


class Conversion(NamedTuple):
    """The map from a value to ``factor * value + offset``, and its inverse."""

    factor: float = 1.0
    offset: float = 0.0

    def forward(self, value: Any) -> Any:
        return self.factor * value + self.offset

    def back(self, value: Any) -> Any:
        return (value - self.offset) / self.factor


class Unit(NamedTuple):
    """A value in this unit is ``factor * value + offset`` in the product of `BASES` to these ``powers``."""

    powers: tuple[int, ...] = (0,) * len(BASES)
    factor: float = 1.0
    offset: float = 0.0

    def to(self, other: Unit) -> Conversion:
        return Conversion(self.factor / other.factor, (self.offset - other.offset) / other.factor)

    def times(self, other: Unit, power: int = 1) -> Unit:
        """This unit times a power of another.

        In a product such as ``degC/min``, a temperature is a difference, so the result has no offset.
        """
        powers = tuple(ours + power * theirs for ours, theirs in zip(self.powers, other.powers))
        return Unit(powers, self.factor * other.factor**power)


def _unit(factor: float = 1.0, offset: float = 0.0, **powers: int) -> Unit:
    return Unit(tuple(powers.get(base, 0) for base in BASES), factor, offset)


def _pressure(factor: float, offset: float = 0.0) -> Unit:
    return _unit(factor, offset, kg=1, m=-1, s=-2)


def _energy(factor: float) -> Unit:
    return _unit(factor, kg=1, m=2, s=-2)


SECOND = _unit(s=1)
_PSI = 0.45359237 * 9.80665 / 0.0254**2
_ATMOSPHERE = 101325.0
_PREFIXES = {"G": 1e9, "M": 1e6, "k": 1e3, "h": 1e2, "d": 0.1, "c": 1e-2, "m": 1e-3, "u": 1e-6, "μ": 1e-6, "n": 1e-9}
# The units that can take a prefix.
_METRIC = {base: _unit(1.0, 0.0, **{base: 1}) for base in BASES[1:]} | {
    "g": _unit(1e-3, kg=1),
    "L": _unit(1e-3, m=3),
    "l": _unit(1e-3, m=3),
    "N": _unit(kg=1, m=1, s=-2),
    "Pa": _pressure(1.0),
    "bar": _pressure(1e5),
    "J": _energy(1.0),
    "Wh": _energy(3600.0),
    "cal": _energy(4.184),
    "W": _unit(kg=1, m=2, s=-3),
    "V": _unit(kg=1, m=2, s=-3, A=-1),
    "Hz": _unit(s=-1),
}
# The units that cannot. A key lists the spellings of one unit.
_OTHERS = {
    "1 -": _unit(),
    "% percent": _unit(1e-2),
    "ppm": _unit(1e-6),
    "degC °C C celsius Celsius": _unit(1.0, 273.15, K=1),
    "degF °F F": _unit(5 / 9, 459.67 * 5 / 9, K=1),
    "degR °R": _unit(5 / 9, K=1),
    "degK kelvin Kelvin": _unit(K=1),
    "deg °": _unit(math.pi / 180, rad=1),
    "rpm": _unit(math.pi / 30, rad=1, s=-1),
    "t tonne": _unit(1e3, kg=1),
    "lb": _unit(0.45359237, kg=1),
    "lbmol": _unit(453.59237, mol=1),
    "M": _unit(1e3, mol=1, m=-3),
    "ft": _unit(0.3048, m=1),
    "in": _unit(0.0254, m=1),
    "atm": _pressure(_ATMOSPHERE),
    "bara": _pressure(1e5),
    "barg": _pressure(1e5, _ATMOSPHERE),
    "psi psia": _pressure(_PSI),
    "psig": _pressure(_PSI, _ATMOSPHERE),
    "Btu BTU": _energy(1055.05585262),
}
_SYMBOLS = (
    {
        prefix + name: unit._replace(factor=unit.factor * size)
        for prefix, size in _PREFIXES.items()
        for name, unit in _METRIC.items()
    }
    | _METRIC
    | {name: unit for names, unit in _OTHERS.items() for name in names.split()}
)
# One factor of a unit. The groups are the separator before it, its symbol or bracketed unit, and its exponent. Nm3 is
# excluded: a normal cubic metre is an amount of gas, and not a power of the newton metre.
_TOKEN = re.compile(r"(?:^|\s*([*.·/\s])\s*)(?!Nm\^?3)(\([^()]*\)|[^\W\d]+|°[CFR]?|^[%1](?=\s*/))(?:\^?([+-]?\d))?")


def parse(text: str) -> Unit | None:
    """The unit that a text stands for. None if it is unknown, or can be read in two ways, as ``J/kg K`` can."""
    text = unicodedata.normalize("NFKC", text.replace("º", "°")).replace("\N{MINUS SIGN}", "-").replace("**", "^")
    text = re.sub(r"(deg|°) (?=[CFRK]\b)", r"\1", text.strip()).replace(" per ", "/")
    if text in _SYMBOLS or not text:
        return _SYMBOLS.get(text)
    result = Unit()
    position = 0
    divided = False
    while position < len(text):
        token = _TOKEN.match(text, position)
        if token is None or (divided and token[1] != "/"):
            return None
        name = token[2]
        position = token.end()
        divided = token[1] == "/"
        unit = parse(name[1:-1]) if name[0] == "(" else _SYMBOLS.get(name)
        if unit is None and units.is_time_unit(name):
            unit = SECOND._replace(factor=units.seconds(name))
        if unit is None:
            return None
        result = result.times(unit, int(token[3] or 1) * (-1 if divided else 1))
    return result


class DeclaredUnits:
    """The units of an FMU's variables, from the ``root`` of its modelDescription.xml.

    FMPy's own description is not used, because it drops the attributes ``relativeQuantity`` and ``inverse``.
    """

    def __init__(self, root: Element) -> None:
        self._defined: dict[str, Unit] = {}
        self._displays: dict[tuple[str, str], Conversion] = {}
        for element in root.iterfind("UnitDefinitions/Unit"):
            name = element.attrib["name"]
            base = element.find("BaseUnit")
            if base is not None and base.attrib:
                self._defined[name] = Unit(tuple(int(base.get(b, 0)) for b in BASES), *_declared_conversion(base))
            for display in element.iterfind("DisplayUnit"):
                if display.get("inverse") not in ("true", "1"):
                    self._displays[name, display.attrib["name"]] = _declared_conversion(display)
        types = {element.get("name"): _attributes(element) for element in root.iterfind("TypeDefinitions/*")}
        self._variables: dict[str, dict[str, str]] = {}
        for element in root.iterfind("ModelVariables/*"):
            own = _attributes(element)
            for named in (element, *element.iterfind("Alias")):
                self._variables[named.attrib["name"]] = types.get(own.get("declaredType"), {}) | own

    def of(self, variable: str) -> str:
        """The name of a variable's unit, or "" if it has none."""
        return self._variables[variable].get("unit", "")

    def meaning(self, text: str) -> Unit | None:
        """The unit of this name, by the FMU's own definition or else by `parse`."""
        return self._defined.get(text) or parse(text)

    def conversion(self, variable: str, wanted: str) -> Conversion:
        """The conversion from the FMU's unit of a variable to ``wanted``. If either is not stated, none is made."""
        own = self.of(variable)
        if not own or not wanted or own == wanted:
            return Conversion()
        source = self.meaning(own)
        target = self.meaning(wanted)
        conflict = f"The FMU has {variable!r} in {own!r}, but the model or signal has it in {wanted!r}"
        if (own, wanted) in self._displays:
            found = self._displays[own, wanted]
        elif source is None or target is None:
            warnings.warn(
                f"{conflict}. {own if source is None else wanted!r} is not a known unit, so values are not converted. "
                f"If the two are the same, write units={own!r}.",
                RuntimeWarning,
                stacklevel=2,
            )
            return Conversion()
        elif source.powers != target.powers:
            raise InputError(f"{conflict}, which measures something else.")
        else:
            found = source.to(target)
        is_difference = self._variables[variable].get("relativeQuantity") in ("true", "1")
        return Conversion(found.factor) if is_difference else found


def _declared_conversion(element: Element) -> Conversion:
    return Conversion(float(element.get("factor", 1)), float(element.get("offset", 0)))


def _attributes(element: Element) -> dict[str, Any]:
    """The attributes of a variable or a type. FMI 2 keeps them on a child element, and FMI 3 on the element itself."""
    real = element.find("Real")
    return dict(element.attrib if real is None else real.attrib)
