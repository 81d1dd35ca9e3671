"""The public constructors of linear models: from state-space matrices, or from transfer functions with dead times.

Both check their arguments and collect them in a `System`, from which `channels` builds the `Model`. Both accept the
systems of python-control, without importing that package.
"""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...base import errors
from ...base.arrays import Array
from ...base.errors import InputError
from ..model import Model
from ..variables import Var
from . import channels as channel_models
from . import systems
from .systems import System, starting_values

Names = Sequence[str] | Mapping[str, Var]


def state_space(
    A: Any,
    B: ArrayLike | None = None,
    C: ArrayLike | None = None,
    D: ArrayLike | None = None,
    *,
    inputs: Names | None = None,
    outputs: Sequence[str] | None = None,
    states: Names | None = None,
    disturbances: Mapping[str, Any] | None = None,
    dead_times: Mapping[str, float] | None = None,
    period: float | None = None,
    discrete: bool = False,
    time_units: str = "s",
    operating_point: Mapping[str, float] | None = None,
) -> Model:
    """The linear model dx/dt = Ax + Bu, y = Cx + Du.

    Parameters
    ----------
    A : array or python-control system
        The state matrix, or a whole system in place of all four matrices.
    B, C, D : array, optional
        The other matrices. Without ``C`` the outputs are the states, and without ``D`` there is no feedthrough.
    inputs, states : list of str or dict of Var, optional
        Their names, or a `Var` for each name. By default they are u0, u1... and x0, x1...
    outputs : list of str, optional
        Their names. By default they are y0, y1..., or the states' names if there is no ``C``.
    disturbances : dict, optional
        A number or a `Signal` by name, for the last columns of B and D.
    dead_times : dict of float, optional
        By input or disturbance. They need not be whole periods.
    period : float, optional
        Discretise the model exactly, with a zero-order hold on the inputs. Dead times then become states.
    discrete : bool, default False
        The matrices are already those of x⁺ = Ax + Bu, for this ``period``.
    time_units : str, default "s"
        The unit of every time, period and latency.
    operating_point : dict of float, optional
        Values by name of states, inputs, disturbances and outputs. The matrices then act on deviations from them. An
        output that is not named has the value Cx + Du. A variable without a `Var` starts at its value here.

    Returns
    -------
    Model
        For use as a plant or as a controller's model.

    Raises
    ------
    InputError
        If the matrices' shapes do not fit each other or the names, or a name is unknown.

    Examples
    --------
    A constant force of 1 on a unit mass moves it by t² / 2.

    >>> mass = cosim.state_space([[0, 1], [0, 0]], [[0], [1]], inputs=["force"], states=["position", "speed"])
    >>> run = cosim.simulate(mass, cosim.Schedule({"force": 1}, period=1), until=3)
    >>> run.y.sel(output="position").round(3).values.tolist()
    [0.0, 0.5, 2.0, 4.5]
    """
    disturbances = errors.mapping("disturbances", disturbances)
    given = _operating_point(operating_point)
    # Transfer functions get separate states for each channel, which is the path from one input to one output.
    # Those states may be redundant. They may be removed later, unless the user has named them.
    by_channel = _is_control_system(A) and not hasattr(A, "A") and states is None
    if _is_control_system(A):
        system = A
        A, B, C, D = _control_matrices(system)
        if system.dt:
            discrete = True
            # In python-control, dt=True means discrete time with an unspecified period.
            if system.dt is not True:
                period = _same_period(system.dt, period)
        inputs = inputs or system.input_labels[: system.ninputs - len(disturbances)]
        outputs = outputs or system.output_labels
    a = _matrix("A", A)
    b = _matrix("B", B)
    b = b.T if np.ndim(B) == 1 else b  # type: ignore[arg-type]
    c = np.eye(len(a)) if C is None else _matrix("C", C)
    d = np.zeros((len(c), b.shape[1])) if D is None else _matrix("D", D)
    if a.shape != (len(a),) * 2 or len(b) != len(a) or c.shape[1] != len(a) or d.shape != (len(c), b.shape[1]):
        raise InputError(f"The shapes do not fit: A {a.shape}, B {b.shape}, C {c.shape}, D {d.shape}.")
    state_vars = _variables("states", states, "x", len(a), given)
    input_vars = _variables("inputs", inputs, "u", b.shape[1] - len(disturbances), given)
    output_names = list(_variables("outputs", outputs or (list(state_vars) if C is None else None), "y", len(c), {}))
    sources = [*input_vars, *disturbances]
    for name in errors.mapping("dead_times", dead_times):
        errors.choice("input or disturbance", name, sources)
    for name in given:
        errors.choice("name in operating_point", name, [*state_vars, *sources, *output_names])
    # Complete the operating point: an output that is not given follows from the states and the sources.
    point = {name: given.get(name, 0.0) for name in (*state_vars, *sources)}
    outputs_at_point = np.hstack((c, d)) @ [point[name] for name in (*state_vars, *sources)]
    output_point = {name: given.get(name, float(value)) for name, value in zip(output_names, outputs_at_point)}
    # Each column of B and D is described by its input or disturbance, and its dead time.
    columns = systems.dead_times([(name, (dead_times or {}).get(name, 0.0)) for name in sources], disturbances)
    system = System(a, b, c, d, columns, state_vars, input_vars, disturbances, point, output_point, time_units)
    # As in `transfer_functions`, None removes redundant states if they do harm. The user's own states always stay.
    minimal = None if by_channel else False
    return channel_models.model(system, _period(period, discrete), discrete, minimal)


def transfer_functions(
    channels: Mapping[str, Mapping[str, Any]],
    *,
    inputs: Names | None = None,
    disturbances: Mapping[str, Any] | None = None,
    period: float | None = None,
    time_units: str = "s",
    operating_point: Mapping[str, float] | None = None,
    minimal: bool | None = None,
) -> Model:
    """The linear model of a matrix of continuous-time transfer functions with dead times. It starts at rest.

    Parameters
    ----------
    channels : dict of dict
        ``channels[output][input]`` is ``(numerator, denominator)`` with coefficients in falling powers of s, or a
        python-control system of one input and one output. A dead time may follow: ``([12.8], [16.7, 1], 1.5)`` or
        ``(system, 1.5)``.
    inputs : list of str or dict of Var, optional
        Their names, or a `Var` for each name. By default, the names in ``channels`` that are not disturbances.
    disturbances : dict, optional
        A number or a `Signal` for each name in ``channels`` that is a disturbance.
    period : float, optional
        Discretise the model exactly, with a zero-order hold on the inputs. Dead times then become states.
    time_units : str, default "s"
        The unit of every time, period and latency.
    operating_point : dict of float, optional
        Values by name of outputs, inputs and disturbances. The channels act on deviations from them. By default they
        are zero for outputs, the initial values of inputs, and the nominal values of disturbances.
    minimal : bool, optional
        Whether to remove the uncontrollable and unobservable states. By default they are all removed if one of them
        would keep an estimator or a controller from working. For example, two integrating channels into one output
        have an integrator each, and only their sum is observable.

    Returns
    -------
    Model
        For use as a plant or as a controller's model.

    Raises
    ------
    InputError
        If a transfer function is improper or malformed, or a name is unknown.

    Examples
    --------
    The step response of 2 / (s + 1) with a dead time of 2 reaches 2 (1 − 1/e) at time 3.

    >>> heater = cosim.transfer_functions({"T": {"power": ([2], [1, 1], 2)}})
    >>> run = cosim.simulate(heater, cosim.Schedule({"power": 1}, period=1), until=3)
    >>> run.y.sel(output="T").round(3).values.tolist()
    [0.0, 0.0, 0.0, 1.264]
    """
    given = _operating_point(operating_point)
    if minimal is not None:
        errors.instance("minimal", minimal, bool, "True, False or None")
    disturbances = errors.mapping("disturbances", disturbances)
    parts = []
    for row, (output, entries) in enumerate(errors.mapping("channels", channels).items()):
        for source, entry in errors.mapping(f"The channels of {output!r}", entries).items():
            parts.append((row, f"{source} to {output}", source, *_realise(f"from {source!r} to {output!r}", entry)))
    if not parts:
        raise InputError("There are no transfer functions.")
    rows, titles, sources, blocks, delays = zip(*parts)
    named = inputs or [source for source in dict.fromkeys(sources) if source not in disturbances]
    input_vars = _variables("inputs", named, "u", len(named), given)
    for source in sources:
        errors.choice("input or disturbance", source, [*input_vars, *disturbances])
    a, b, c, d = channel_models.side_by_side(blocks)
    # Each output is the sum of its channels.
    gather = np.eye(len(channels))[:, rows]
    states = {f"{title} {i + 1}": Var() for title, block in zip(titles, blocks) for i in range(len(block[0]))}
    starts = starting_values(input_vars, disturbances)
    for name in given:
        errors.choice("name in operating_point", name, [*channels, *starts])
    point = {name: given.get(name, start) for name, start in starts.items()}
    output_point = {name: given.get(name, 0.0) for name in channels}
    columns = systems.dead_times(list(zip(sources, delays)), disturbances)
    system = System(
        a, b, gather @ c, gather @ d, columns, states, input_vars, disturbances, point, output_point, time_units
    )
    if not given:
        # The operating point is then the inputs' initial values, with zero outputs. `at_rest` builds the same model
        # as below, and attaches the form by which the first release's sweep folders identify it.
        return channel_models.at_rest(system, _period(period, False), minimal)
    return channel_models.model(system, _period(period, False), False, minimal)


def _operating_point(given: Mapping[str, float] | None) -> dict[str, float]:
    values = errors.mapping("operating_point", given)
    return {name: errors.finite(f"operating_point[{name!r}]", value) for name, value in values.items()}


def _period(period: float | None, discrete: bool) -> float | None:
    return None if period is None and not discrete else errors.positive("period", period)


def _realise(what: str, entry: Any) -> tuple[tuple[Array, ...], float]:
    """The matrices (A, B, C, D) of one channel, and its dead time. ``what`` names the channel in an error."""
    parts = list(entry) if isinstance(entry, tuple | list) else [entry]
    if parts and _is_control_system(parts[0]):
        system = sys.modules["control"].tf(parts[0])
        if not system.issiso() or system.dt:
            raise InputError(f"The system {what} must be continuous, with one input and one output.")
        parts[:1] = system.num[0][0], system.den[0][0]
    if len(parts) not in (2, 3):
        raise InputError(f"The transfer function {what} must be (numerator, denominator[, dead time]).")
    numerator, denominator = (
        np.trim_zeros(_matrix(f"The transfer function {what}", p).ravel(), "f") for p in parts[:2]
    )
    if len(denominator) == 0 or len(numerator) > len(denominator):
        raise InputError(f"The transfer function {what} is improper: its numerator has the higher degree.")
    return channel_models.canonical(numerator, denominator), parts[2] if len(parts) == 3 else 0.0


def _is_control_system(given: Any) -> bool:
    """Whether this is a system of python-control. If that package has not been imported, it cannot be one."""
    return "control" in sys.modules and isinstance(given, getattr(sys.modules["control"], "LTI", ()))


def _control_matrices(system: Any) -> tuple[Array, ...]:
    """The matrices A, B, C and D of a python-control system."""
    if hasattr(system, "A"):
        return system.A, system.B, system.C, system.D
    # python-control needs Slycot to realise a matrix of transfer functions, so that is done here, by channel.
    pairs = list(np.ndindex(system.noutputs, system.ninputs))
    blocks = [
        channel_models.canonical(np.array(system.num[i][j], float), np.array(system.den[i][j], float)) for i, j in pairs
    ]
    a, b, c, d = channel_models.side_by_side(blocks)
    # Each input is spread over its channels, and each output gathers the sum of its own.
    gather = np.eye(system.noutputs)[:, [i for i, _ in pairs]]
    spread = np.eye(system.ninputs)[[j for _, j in pairs]]
    return a, b @ spread, gather @ c, gather @ d @ spread


def _same_period(own: float, given: float | None) -> float:
    if given not in (None, own):
        raise InputError(f"The system is sampled every {own:g}, not every {given:g}.")
    return own


def _matrix(what: str, given: Any) -> Array:
    """Check that ``given`` is a matrix of finite numbers. A flat sequence becomes one row."""
    try:
        values = np.array(given, float, ndmin=2)
    except (TypeError, ValueError):
        values = np.full((1, 1), np.nan)
    if values.ndim != 2 or not np.isfinite(values).all():
        raise InputError(f"{what} must be given as finite numbers, not {given!r}.")
    return values


def _variables(what: str, given: Names | None, letter: str, size: int, values: dict[str, float]) -> dict[str, Var]:
    """A `Var` for each of ``size`` names, by default ``letter`` and a number. ``values`` are initial values."""
    names = [f"{letter}{i}" for i in range(size)] if given is None else given
    variables = dict(names) if isinstance(names, Mapping) else {name: Var(values.get(name, 0.0)) for name in names}
    if isinstance(names, str) or len(variables) != size:
        raise InputError(f"The matrices need {size} distinct names of {what}, not {list(names)}.")
    return variables
