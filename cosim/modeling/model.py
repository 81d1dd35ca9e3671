"""`Model`: a dynamic system, written once and used as a plant or as a controller's model.

A model is immutable. The rest of the library works with its traced form, which `equations` returns. `freed` makes a
variant whose constant parameters are symbols, so that they can be estimated or varied between scenarios.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from ..base import errors
from ..base.errors import InputError, unknown
from ..base.readable import ConstructorCall, Readable, attributes_for
from .equations import Equations, ModelDescription
from .parameters import replaced, set_free
from .sizes import own_scales
from .variables import Var


@dataclass(frozen=True, eq=False, kw_only=True)
class Model(Readable, ModelDescription):
    """A continuous-time or discrete-time system.

    Every function takes one argument, ``v``, which holds each variable and parameter under its name.

    Parameters
    ----------
    states, inputs : dict of Var
        A `Var` for each name. A number stands for a `Var` with that initial value.
    parameters : dict, optional
        A number, an array or a `Signal` for each name.
    ode : callable, optional
        Returns a dict of each state's time derivative.
    step : callable, optional
        In place of ``ode``: returns a dict of each state's value one ``period`` later.
    period : float, optional
        The time between two steps. It is required with ``step``.
    algebraics : dict of Var, optional
        The algebraic variables of a differential-algebraic model.
    residuals : callable, optional
        Returns a dict of expressions that are zero, one for each algebraic variable. They must determine those
        variables (index 1).
    outputs : list of str or dict of callable, optional
        What is measured: names of states or algebraic variables, or a function for each output. By default, all states.
    delays : dict, optional
        Dead times. ``{"late_q": ("q", 2.5)}`` makes ``v.late_q`` the input or signal ``q`` as it was 2.5 time units
        ago.
    time_units : str, default "s"
        The unit of every time, period and latency.

    Raises
    ------
    InputError
        If a variable or an equation is missing or invalid, or if a function cannot be evaluated on symbols, as with a
        Python ``if`` on a variable.

    Examples
    --------
    A tank that drains through a hole settles where the outflow equals the feed, at h = (feed / k)².

    >>> tank = cosim.Model(
    ...     states={"h": cosim.Var(1.0, min=0, units="m")},
    ...     inputs={"feed": cosim.Var(1.0, min=0, max=2)},
    ...     parameters={"k": 1.0},
    ...     ode=lambda v: {"h": v.feed - v.k * cosim.math.sqrt(v.h)},
    ... )
    >>> clogged = tank.with_parameters(k=0.5)
    >>> run = cosim.simulate(clogged, cosim.Schedule({"feed": 1.0}, period=10), until=100)
    >>> round(run.y[-1].item(), 3)
    4.0
    """

    def __post_init__(self) -> None:
        for name in ("states", "inputs", "parameters", "algebraics", "delays"):
            given = getattr(self, name)
            if isinstance(given, Mapping | None):
                object.__setattr__(self, name, dict(given or {}))
        # Tracing now reports a mistake at the line that builds the model.
        equations(self)

    @cached_property
    def _equations(self) -> Equations:
        traced = Equations(self)
        return traced.resized(own_scales(traced))

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the traced form when the model is copied or pickled. The copy traces its functions again."""
        return {name: value for name, value in vars(self).items() if name != "_equations"}

    def _shown_as(self) -> ConstructorCall:
        # The subclasses only add other realisations of the same system.
        return Model, attributes_for(Model, self)

    def with_parameters(self, /, **values: Any) -> Model:
        """The same model with other values for some parameters.

        Parameters
        ----------
        **values : float, array or Signal
            The new value of each parameter, by name.

        Returns
        -------
        Model
            A new model. This one is unchanged.

        Raises
        ------
        InputError
            If a name is not a parameter, or a value is invalid.
        """
        for name in values:
            if name not in self.parameters:
                raise unknown("parameter", name, self.parameters)
        return replace(self, parameters={**self.parameters, **values})

    def with_initial(self, /, **values: Any) -> Model:
        """The same model, starting from other values of some states or inputs.

        Parameters
        ----------
        **values : float or array
            The new initial value of each state or input, by name.

        Returns
        -------
        Model
            A new model, with the same bounds and units.

        Raises
        ------
        InputError
            If a name is not a state or an input, or an input's value is outside its bounds.

        Examples
        --------
        >>> tank = cosim.Model(states={"h": cosim.Var(1.0)}, inputs={"q": cosim.Var()}, ode=lambda v: {"h": v.q})
        >>> tank.with_initial(h=3.0).states["h"].value
        3.0
        """
        groups: dict[str, Any] = {"states": dict(self.states), "inputs": dict(self.inputs)}
        for name, value in values.items():
            group = next((group for group in groups.values() if name in group), None)
            if group is None:
                raise unknown("state or input", name, [*self.states, *self.inputs])
            group[name] = replace(group[name], value=value) if isinstance(group[name], Var) else Var(value)
        return replace(self, **groups)


def equations(model: Model) -> Equations:
    """The traced form of a model, which the rest of the library works with."""
    return model._equations


def freed(model: Model, names: Iterable[str] | Mapping[str, Iterable[float]]) -> Model:
    """The model with the named parameters as symbols, which become entries of its vector p.

    A name is that of a parameter, or of one entry such as "k[0]". If the parameter is a signal, it becomes an unknown
    constant that starts at the signal's nominal value. If ``names`` is a dict, it gives the values that each parameter
    will take, from which the variables' scales are estimated.
    """
    names = names if isinstance(names, Mapping) else list(names)
    if not names:
        return model
    for delay, (source, _) in model.delays.items():
        if source in names and source in model.parameters:
            raise InputError(f"{source!r} is the source of the dead time {delay!r}, so its past must be known.")
    parameters = set_free(model.parameters, names)
    try:
        return replace(model, parameters=parameters)
    except InputError as error:
        raise InputError(
            f"To take other values, {errors.listing([repr(name) for name in names])} must be used as a variable is, "
            f"and not as a plain number. {error}"
        ) from error


def with_values(model: Model, values: Mapping[str, float]) -> Model:
    """The model with new numbers for some scalar parameters, or entries of arrays such as "k[0]"."""
    return replace(model, parameters=replaced(model.parameters, values))
