"""Parameters that vary with time, and what a controller may know of them."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ..base import errors, units
from ..base.arrays import Array
from ..base.errors import InputError, NumericalError
from ..base.units import short_name
from .courses import Course, Function, Table, Uniform
from .series import PathLike, Reading, TimeSeries, read_array, read_column, read_variable

Known = Literal["ahead", "now", "hidden"]
_READING = ("missing", "timezone", "dayfirst", "decimal", "time_units")


class Signal:
    """A parameter that varies with time, given as a table. Use it in place of a parameter's number.

    Parameters
    ----------
    times, values
        The table. Before its start and after its end, the nearest value holds.
    known
        What a controller sees: ``"ahead"``, the whole horizon; ``"now"``, the present value; or
        ``"hidden"``, only ``nominal``.
    nominal
        The value that a controller assumes for a hidden signal. By default, the value at time zero.
    interpolation
        ``"hold"`` keeps each value until the next time; ``"linear"`` joins them.
    units
        Text for files and plots.
    time_units
        The unit of ``times``, if it is not the model's.

    Examples
    --------
    >>> price = cosim.Signal([0, 6, 18], [40, 90, 60], known="ahead", units="EUR/MWh")
    >>> print(price(5), price(6), price(24))
    40.0 90.0 60.0
    >>> ramp = cosim.Signal([0, 10], [0, 1], interpolation="linear")
    >>> print(ramp(2.5))
    0.25
    """

    def __init__(
        self,
        times: ArrayLike,
        values: ArrayLike,
        *,
        known: Known = "now",
        nominal: float | None = None,
        interpolation: Literal["hold", "linear"] = "hold",
        units: str = "",
        time_units: str | None = None,
    ) -> None:
        errors.choice("interpolation", interpolation, ("hold", "linear"))
        self._source: Course = Table(times, values, interpolation == "linear")
        self._describe(known, nominal, units, time_units)

    def _describe(self, known: Known, nominal: float | None, units: str, time_units: str | None) -> None:
        errors.choice("value of known", known, ("ahead", "now", "hidden"))
        self.known = known
        self.units = errors.instance("units", units, str, "text")
        self.nominal = float(self._source.at(np.zeros(1))[0]) if nominal is None else nominal
        errors.finite("nominal", self.nominal)
        self._time_units = None if time_units is None else short_name(time_units)

    @classmethod
    def from_function(
        cls,
        function: Callable[[float], float],
        *,
        known: Known = "now",
        nominal: float | None = None,
        units: str = "",
    ) -> Signal:
        """A signal given by a function of time. Give jumps as a table instead: the plant then stops there."""
        if not callable(function):
            raise InputError(f"A signal's function must be a function of time, not {function!r}.")
        signal = cls.__new__(cls)
        signal._source = Function(function)
        try:
            signal._describe(known, nominal, units, None)
        except NumericalError as error:
            raise InputError(str(error)) from error.__cause__
        return signal

    @classmethod
    def uniform(cls, low: float, high: float, *, period: float, known: Known = "hidden", units: str = "") -> Signal:
        """A bounded random disturbance, drawn anew every ``period`` from the run's seed."""
        if errors.finite("low", low) > errors.finite("high", high):
            raise InputError(f"The bounds of a signal are crossed: low={low:g} is above high={high:g}.")
        signal = cls.__new__(cls)
        signal._source = Uniform(low, high, errors.positive("period", period), 0, "")
        signal._describe(known, (low + high) / 2, units, None)
        return signal

    @classmethod
    def from_xarray(cls, array: Any, *, start: Any = None, **options: Any) -> Signal:
        """A signal from a one-dimensional ``DataArray``, or a pandas ``Series``, with the options of `Signal`.

        Its coordinate holds numbers, durations or date-times. ``start`` is the one that is the run's time zero:
        by default the first date-time, or the number zero. The options ``missing``, ``timezone``, ``dayfirst`` and
        ``decimal`` are as for `from_csv`.
        """
        return cls._from_series(read_array(array, _reading(start, options)), options)

    @classmethod
    def from_netcdf(cls, path: PathLike, variable: str, *, start: Any = None, **options: Any) -> Signal:
        """A signal from one variable of a NetCDF file. See `from_xarray`."""
        return cls._from_series(read_variable(path, variable, _reading(start, options)), options)

    @classmethod
    def from_csv(
        cls,
        path: PathLike,
        column: str | None = None,
        *,
        time: str | Sequence[str] | None = None,
        start: Any = None,
        decimal: Literal[".", ","] | None = None,
        dayfirst: bool | None = None,
        encoding: str | None = None,
        missing: Literal["error", "skip"] = "error",
        where: Mapping[str, Any] | None = None,
        sheet: str | None = None,
        timezone: str | None = None,
        **options: Any,
    ) -> Signal:
        """A signal from one column of a CSV file or an .xlsx workbook, with the options of `Signal`.

        The encoding, the delimiter, the header, units and the form of numbers and dates are detected.

        Parameters
        ----------
        column, time
            The titles of the values' and the times' columns. ``time`` may name a date and a time column. By
            default it is one called time, date or timestamp, or else the first. The value of an interval, or of
            an "hour ending", applies from its beginning.
        start
            As for `from_xarray`. It may be spelt as the file's times are.
        decimal, dayfirst, encoding
            Needed only where the file does not show which is meant. The error then says so.
        missing
            Whether a cell that is no number, such as an empty one or "Bad", is an error or is skipped.
            Skipping warns of anything but the usual marks of a gap. A column of ON and OFF is read as 1 and 0.
        where
            Picks the rows of one tag in a long table, as in ``{"tag": "FI101"}``.
        sheet
            The name of a workbook's sheet, if several have the column.
        timezone
            The zone of local times, such as ``"Europe/Berlin"``, so that daylight saving is allowed for.

        Examples
        --------
        >>> from pathlib import Path
        >>> _ = Path("feed.csv").write_text("time;flow [kg/h]\\n0;1,5\\n10;2,5\\n")
        >>> feed = cosim.Signal.from_csv("feed.csv", "flow")
        >>> print(feed(12), feed.units)
        2.5 kg/h
        """
        finding = {"time": time, "where": where, "sheet": sheet, "encoding": encoding}
        parsing = {"decimal": decimal, "dayfirst": dayfirst, "missing": missing, "timezone": timezone}
        reading = Reading.of(finding | parsing | {"start": start, "time_units": options.get("time_units")})
        return cls._from_series(read_column(path, column, reading), options)

    @classmethod
    def _from_series(cls, series: TimeSeries, options: dict[str, Any]) -> Signal:
        [(name, values)] = series.values.items()
        settings: dict[str, Any] = {"units": series.units[name], "time_units": series.time_units}
        settings |= {key: value for key, value in options.items() if key not in _READING}
        return cls(series.times, values, **settings)

    def __call__(self, time: ArrayLike) -> Any:
        """The value at a time, or the values at several. Times are in the signal's own unit: seconds for dates."""
        return self._source.at(np.atleast_1d(np.asarray(time, float))).reshape(np.shape(time))[()]


def _reading(start: Any, options: Mapping[str, Any]) -> Reading:
    return Reading.of({"start": start, "missing": "error"} | {key: options[key] for key in _READING if key in options})


def as_signal(what: str, value: Any) -> Signal:
    return value if isinstance(value, Signal) else Signal([0], [errors.finite(what, value)])


class Signals:
    """Named signals as one vector, on a model's time axis and with a run's random draws."""

    def __init__(self, signals: Mapping[str, Signal], time_units: str, seed: int = 0) -> None:
        self.names = list(signals)
        self.units = [signal.units for signal in signals.values()]
        self.nominal = np.array([signal.nominal for signal in signals.values()], float)
        self.curved = any(isinstance(signal._source, Function) for signal in signals.values())
        self._known = [signal.known for signal in signals.values()]
        self._sources = [copy.copy(signal._source) for signal in signals.values()]
        for (name, signal), source in zip(signals.items(), self._sources):
            if isinstance(source, Uniform):
                source.seed, source.name = seed, name
            if isinstance(source, Table):
                source.times = units.converted_times(source.times, signal._time_units, time_units)
        self.each_held = [source.held for source in self._sources]
        self.held = all(self.each_held)
        # The others are tables of one value, which need no looking up.
        self.varying = [i for i, one in enumerate(self._sources) if not isinstance(one, Table) or len(one.times) > 1]
        self._constant = np.array([0.0 if i in self.varying else one.value(0.0) for i, one in enumerate(self._sources)])
        self._assumed = np.where(np.array(self._known, str) == "hidden", self.nominal, self._constant)
        self.followed = [i for i in self.varying if self._known[i] != "hidden"]

    def now(self, time: float) -> Array:
        """The true values at one time."""
        values = self._constant.copy()
        for i in self.varying:
            values[i] = self._sources[i].value(time)
        return values

    def known(self, time: float, now: float) -> Array:
        """The values at one time, as a controller knows them at ``now``."""
        values = self._assumed.copy()
        for i in self.followed:
            values[i] = self._sources[i].value(time if self._known[i] == "ahead" else min(time, now))
        return values

    def actual(self, times: Array) -> Array:
        """The true values, one row per time."""
        values = np.empty((len(times), len(self.names)))
        for i, source in enumerate(self._sources):
            values[:, i] = source.at(times)
        return values

    def followed_at(self, times: Array, rounding: float) -> Array:
        """As `known` at each time when it has come, one row per time. A jump within ``rounding`` has happened."""
        values = np.tile(self._assumed, (len(times), 1))
        for i in self.followed:
            values[:, i] = self._sources[i].at(times + rounding * self._sources[i].held)
        return values

    def seen(self, time: float, ahead: Array, now: float) -> Array:
        """As `known`, at each of the durations ``ahead`` of a time. The signals are the last axis."""
        values = np.empty((*ahead.shape, len(self.names)))
        values[...] = self._assumed
        for i in self.followed:
            source = self._sources[i]
            if self._known[i] != "ahead" and now <= time:
                values[..., i] = source.value(now)
            else:
                times = time + ahead if self._known[i] == "ahead" else np.minimum(time + ahead, now)
                values[..., i] = source.at(times.ravel()).reshape(ahead.shape)
        return values

    def shortest_period(self) -> float:
        """Of the random signals, whose number of jumps only the length of a run limits."""
        return min((source.period for source in self._sources if isinstance(source, Uniform)), default=np.inf)

    def breaks(self, index: int, start: float, end: float) -> list[float]:
        """The times between ``start`` and ``end`` at which one signal jumps or bends."""
        return self._sources[index].breaks(start, end)

    def unforeseen(self) -> tuple[Array, Array]:
        """The box in which the signals stay, taking the nominal value for those that are not hidden."""
        low, high = self.nominal.copy(), self.nominal.copy()
        for i, source in enumerate(self._sources):
            if self._known[i] != "hidden":
                continue
            if not isinstance(source, Table | Uniform):
                raise InputError(f"The signal {self.names[i]!r} is a function, so its bounds are unknown.")
            ends = [source.low, source.high] if isinstance(source, Uniform) else source.values
            low[i], high[i] = min(low[i], np.min(ends)), max(high[i], np.max(ends))
        return low, high
