"""The exothermic reactor of Decardi-Nelson and Liu, which ``unstable_cstr`` and ``zone_cstr`` share.

A first-order reaction A → B runs in a cooled, continuously stirred tank. The states are the concentration ``c_A`` and
the temperature ``T``, and the input is the coolant temperature ``T_c``. The feed's concentration ``c_Af`` and
temperature ``T_f`` are random disturbances. Times are in minutes.
"""

from __future__ import annotations

from typing import Any

from cosim import Signal, Var
from cosim.math import exp

PERIOD = 0.1
INPUTS = {"T_c": Var(300.0, min=285, max=315, units="K")}
PARAMETERS = {
    "q": 100.0,
    "V": 100.0,
    "k0": 7.2e10,
    "E_over_R": 8750.0,
    "heat_of_reaction": 5e4,
    "UA": 5e4,
    "rho": 1000.0,
    "c_p": 0.239,
    "c_Af": Signal.uniform(0.9, 1.1, period=PERIOD, units="mol/L"),
    "T_f": Signal.uniform(348.0, 352.0, period=PERIOD, units="K"),
}


def balances(v: Any) -> dict[str, Any]:
    """Return the time derivatives, from the mass balance of A and the energy balance."""
    rate = v.k0 * exp(-v.E_over_R / v.T) * v.c_A
    heat = v.heat_of_reaction * rate + v.UA / v.V * (v.T_c - v.T)
    return {"c_A": v.q / v.V * (v.c_Af - v.c_A) - rate, "T": v.q / v.V * (v.T_f - v.T) + heat / (v.rho * v.c_p)}
