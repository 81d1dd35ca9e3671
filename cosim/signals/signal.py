"""Parameters that vary with time, and what a controller may know of them.

A `Signal` is the user's description of one: a waveform, its units, and how far a controller can see it. `Signals`
evaluates several of them as one vector during a run. The plant gets their true values, and a controller only what it
knows.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ..base import errors, units
from ..base.arrays import Array
from ..base.errors import InputError, NumericalError
from ..base.readable import ConstructorCall, Readable
from ..base.units import short_name
from .courses import Function, GaussMarkov, RandomWaveform, Table, Uniform, Waveform
from .series import PathLike, TimeSeries, read_array, read_column, read_variable
from .tables.columns import ReadOptions

Known = Literal["ahead", "now", "hidden"]
# The keyword options of `Signal.from_xarray` that are meant for the reader. The others are those of `Signal`.
_READ_OPTIONS = ("time", "missing", "timezone", "dayfirst", "decimal", "time_units")


class Signal(Readable):
    """A parameter that varies with time, given as a table. Use it in place of a parameter's number.

    Parameters
    ----------
    times : array_like
        The times of the table, which must increase.
    values : array_like
        The value at each time. Before the first time and after the last, the nearest value holds.
    known : {"now", "ahead", "hidden"}
        What a controller sees: the present value (a measured disturbance), the whole horizon (a perfect forecast), or
        only ``nominal`` (an unmeasured disturbance).
    nominal : float, optional
        The value that a controller assumes for a hidden signal. By default, the value at time zero.
    interpolation : {"hold", "linear"}
        Whether each value is held until the next time, or the values are interpolated linearly.
    units : str
        The unit of the values, for files and plots.
    time_units : str, optional
        The unit of ``times``, if it is not the model's.

    Raises
    ------
    InputError
        If the times and values are not finite numbers of one length, or the times do not increase.

    Examples
    --------
    >>> price = cosim.Signal([0, 6, 18], [40, 90, 60], known="ahead", units="EUR/MWh")
    >>> print(price(5), price(6), price(24))
    40.0 90.0 60.0
    >>> ramp = cosim.Signal([0, 10], [0, 1], interpolation="linear")
    >>> print(ramp(2.5))
    0.25
    """

    # The name of the stream that a random signal draws from, if not the name that it is used under.
    _stream: str | None = None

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
        self._source: Waveform = Table(times, values, interpolation == "linear")
        self._describe(known, nominal, units, time_units)

    def _describe(self, known: Known, nominal: float | None, units: str, time_units: str | None) -> None:
        """Check and store what every signal has besides its waveform."""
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
        """A signal given by a smooth function of time.

        Give a signal with jumps as a table instead, so that the plant's integrator stops at each jump.

        Parameters
        ----------
        function : callable
            Takes a time in the model's unit, and returns a number.
        known : {"now", "ahead", "hidden"}
            What a controller sees, as for `Signal`.
        nominal : float, optional
            The value that a controller assumes for a hidden signal. By default, the value at time zero.
        units : str
            The unit of the values.

        Returns
        -------
        Signal

        Raises
        ------
        InputError
            If ``function`` is not callable, or fails at time zero when the nominal value is taken from it.

        Examples
        --------
        >>> print(cosim.Signal.from_function(lambda time: 20 + time**2)(3))
        29.0
        """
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
        """A bounded random disturbance, drawn from a uniform distribution with the run's seed.

        Parameters
        ----------
        low : float
            The lower bound.
        high : float
            The upper bound. The nominal value is midway between the two.
        period : float
            How long each value is held before the next is drawn.
        known : {"hidden", "now", "ahead"}
            What a controller sees, as for `Signal`.
        units : str
            The unit of the values.

        Returns
        -------
        Signal

        Raises
        ------
        InputError
            If ``low`` is above ``high``, or the period is not positive.

        Examples
        --------
        >>> load = cosim.Signal.uniform(1, 3, period=10)
        >>> print(load.nominal, load(0) == load(9), load(0) == load(10))
        2.0 True False
        """
        if errors.finite("low", low) > errors.finite("high", high):
            raise InputError(f"The bounds of a signal are crossed: low={low:g} is above high={high:g}.")
        signal = cls.__new__(cls)
        signal._source = Uniform(low, high, errors.positive("period", period), 0, "")
        signal._describe(known, (low + high) / 2, units, None)
        return signal

    @classmethod
    def normal(
        cls,
        mean: float,
        sd: float,
        *,
        period: float,
        correlation_time: float = 0.0,
        known: Known = "hidden",
        units: str = "",
    ) -> Signal:
        """A Gaussian random disturbance, drawn with the run's seed.

        Parameters
        ----------
        mean : float
            The mean, which is the nominal value.
        sd : float
            The standard deviation of the signal, whatever its correlation.
        period : float
            How long each value is held before the next is drawn.
        correlation_time : float
            Values a time Δ apart have the correlation exp(−Δ / ``correlation_time``): the signal is a stationary
            first-order Gauss–Markov process. By default, the draws are independent.
        known : {"hidden", "now", "ahead"}
            What a controller sees, as for `Signal`.
        units : str
            The unit of the values.

        Returns
        -------
        Signal

        Raises
        ------
        InputError
            If ``sd`` or the correlation time is negative, or the period is not positive.

        Examples
        --------
        >>> feed = cosim.Signal.normal(10, 0.5, period=1, correlation_time=1000)
        >>> print(feed.nominal, abs(feed(1) - feed(0)) < 0.1)
        10.0 True
        """
        period = errors.positive("period", period)
        memory = errors.non_negative("correlation_time", correlation_time)
        correlation = float(np.exp(-period / memory)) if memory else 0.0
        signal = cls.__new__(cls)
        signal._source = GaussMarkov(errors.finite("mean", mean), errors.non_negative("sd", sd), period, correlation)
        signal._describe(known, float(mean), units, None)
        return signal

    @classmethod
    def from_xarray(cls, array: Any, *, start: Any = None, **options: Any) -> Signal:
        """A signal from a one-dimensional ``DataArray``, or from a pandas ``Series``.

        Parameters
        ----------
        array : xarray.DataArray or pandas.Series
            The values. Its coordinate or index holds numbers, durations or date-times.
        start : number, duration, date-time or str, optional
            The time in the data that is the run's time zero. By default, the first date-time, or else zero.
        **options : optional
            The options of `Signal`, and ``time``, ``missing``, ``timezone``, ``dayfirst`` and ``decimal`` as for
            `from_csv`. ``time`` names a coordinate or, in a file, any variable along the same dimension.

        Returns
        -------
        Signal

        Raises
        ------
        InputError
            If the array has several dimensions or a missing value, or ``start`` is not of the same kind as its times.

        Examples
        --------
        >>> import pandas as pd
        >>> price = cosim.Signal.from_xarray(pd.Series([40.0, 90.0], index=[6, 12]), start=6)
        >>> print(price(0), price(6))
        40.0 90.0
        """
        return cls._from_series(read_array(array, _read_options(start, options)), options)

    @classmethod
    def from_netcdf(cls, path: PathLike, variable: str, *, start: Any = None, **options: Any) -> Signal:
        """A signal from one variable of a NetCDF file.

        Parameters
        ----------
        path : str or path
            The file.
        variable : str
            The name of a variable that has one dimension, the time's.
        start : number, duration, date-time or str, optional
            The time in the data that is the run's time zero, as for `from_xarray`.
        **options : optional
            As for `from_xarray`.

        Returns
        -------
        Signal

        Raises
        ------
        InputError
            If the file cannot be read or lacks the variable, or for the reasons of `from_xarray`.

        Examples
        --------
        >>> import xarray as xr
        >>> xr.Dataset({"price": ("time", [40.0, 90.0])}, {"time": [0, 6]}).to_netcdf("prices.nc")
        >>> print(cosim.Signal.from_netcdf("prices.nc", "price")(7))
        90.0
        """
        return cls._from_series(read_variable(path, variable, _read_options(start, options)), options)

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
        """A signal from one column of a CSV file or an .xlsx workbook.

        The encoding, the delimiter, the header, units and the form of numbers and dates are detected. Where the file
        could mean two things, an error names the option that settles it.

        Parameters
        ----------
        path : str or path
            The file.
        column : str, optional
            The title of the column of values. It may be left out if there is only one.
        time : str or list of str, optional
            The title of the column of times, or those of a date and a time column. By default it is one called time,
            date or timestamp, or else the first. The value of an interval, or of an "hour ending", applies from its
            beginning.
        start : number, duration, date-time or str, optional
            The time in the data that is the run's time zero, as for `from_xarray`. It may be spelt as the file's times
            are.
        decimal : {".", ","}, optional
            The decimal mark.
        dayfirst : bool, optional
            Whether 01/02/2026 is the first of February.
        encoding : str, optional
            The encoding of a text file, such as ``"cp1251"``.
        missing : {"error", "skip"}
            Whether a cell that is no number, such as an empty one or "Bad", is an error or is skipped. Skipping warns
            of anything but the usual marks of a gap. A column of ON and OFF is read as 1 and 0.
        where : dict, optional
            Keeps the rows that have a given value in a column, as ``{"tag": "FI101"}`` does in a table of several tags.
        sheet : str, optional
            The name of a workbook's sheet, if several have the column.
        timezone : str, optional
            The zone of local times, such as ``"Europe/Berlin"``, so that daylight saving is allowed for.
        **options : optional
            The options of `Signal`.

        Returns
        -------
        Signal

        Raises
        ------
        InputError
            If the file cannot be read, lacks the column, is ambiguous, or has an invalid time or number.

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
        given = finding | parsing | {"start": start, "time_units": options.get("time_units")}
        reading = ReadOptions.checked(given, names=[] if column is None else [column])
        return cls._from_series(read_column(path, reading), options)

    @classmethod
    def _from_series(cls, series: TimeSeries, options: dict[str, Any]) -> Signal:
        """The signal of a single series. The user's ``options`` override the units that were read."""
        [(name, values)] = series.values.items()
        settings: dict[str, Any] = {"units": series.units[name], "time_units": series.time_units}
        settings |= {key: value for key, value in options.items() if key not in _READ_OPTIONS}
        return cls(series.times, values, **settings)

    def _shown_as(self) -> ConstructorCall:
        source = self._source
        shared = {"known": self.known, "units": self.units}
        if isinstance(source, Uniform):
            return Signal.uniform, {"low": source.low, "high": source.high, "period": source.period} | shared
        if isinstance(source, GaussMarkov):
            spread = {"mean": source.mean, "sd": source.sd, "period": source.period}
            with np.errstate(divide="ignore"):
                correlation_time = abs(source.period / np.log(source.correlation))
            return Signal.normal, spread | {"correlation_time": correlation_time} | shared
        if isinstance(source, Function):
            return Signal.from_function, {"function": source.function} | shared | {"nominal": self.nominal}
        assert isinstance(source, Table)
        table = {"times": source.times, "values": source.values, "interpolation": "hold" if source.held else "linear"}
        nominal = None if self.nominal == source.value(0.0) else self.nominal
        return Signal, table | shared | {"nominal": nominal, "time_units": self._time_units}

    def __call__(self, time: ArrayLike) -> Any:
        """The value at a time, or the values at several. Times are in the signal's own unit: seconds for dates."""
        return self._source.at(np.atleast_1d(np.asarray(time, float))).reshape(np.shape(time))[()]


def _read_options(start: Any, options: Mapping[str, Any]) -> ReadOptions:
    given = {key: options[key] for key in _READ_OPTIONS if key in options}
    return ReadOptions.checked({"start": start, "missing": "error"} | given)


def as_signal(what: str, value: Any) -> Signal:
    """A signal as it is, or a number as a constant signal. ``what`` names the value in an error."""
    return value if isinstance(value, Signal) else Signal([0], [errors.finite(what, value)])


class Signals:
    """Named signals as one vector, in a model's unit of time and with the random draws of one ``seed``.

    Attributes
    ----------
    names, units, nominal
        Those of each signal.
    varying
        The indices of the signals that are not constant.
    followed
        The indices of the varying signals that a controller can see, now or ahead.
    always_known
        What `known` returns at all times if no signal is followed, and else None.
    each_held, held
        Whether each signal is piecewise constant, and whether all are.
    periods
        The time between the draws of each random signal, by its index.
    curved
        Whether any signal is a function of time, and so not even piecewise linear.
    """

    def __init__(self, signals: Mapping[str, Signal], time_units: str, seed: int = 0) -> None:
        self.names = list(signals)
        self.units = [signal.units for signal in signals.values()]
        self.nominal = np.array([signal.nominal for signal in signals.values()], float)
        self.curved = any(isinstance(signal._source, Function) for signal in signals.values())
        self._known = [signal.known for signal in signals.values()]
        # The waveforms are copied, since one `Signal` may serve several models and runs.
        self._sources = [copy.copy(signal._source) for signal in signals.values()]
        for (name, signal), source in zip(signals.items(), self._sources):
            if isinstance(source, RandomWaveform):
                source.seed = seed
                source.name = signal._stream or name
            if isinstance(source, Table):
                source.times = units.converted_times(source.times, signal._time_units, time_units)
        self.each_held = [source.held for source in self._sources]
        self.held = all(self.each_held)
        self.periods = {
            i: source.period for i, source in enumerate(self._sources) if isinstance(source, RandomWaveform)
        }
        # Constants are looked up only once. Each method starts from their values, and fills in the other signals.
        self.varying = [
            i for i, source in enumerate(self._sources) if not isinstance(source, Table) or len(source.times) > 1
        ]
        self._constant = np.array(
            [0.0 if i in self.varying else source.value(0.0) for i, source in enumerate(self._sources)]
        )
        self._assumed = np.where(np.array(self._known, str) == "hidden", self.nominal, self._constant)
        self.followed = [i for i in self.varying if self._known[i] != "hidden"]
        self.always_known = None if self.followed else self._assumed.copy()

    def now(self, time: float) -> Array:
        """The true values at one time."""
        values = self._constant.copy()
        for i in self.varying:
            values[i] = self._sources[i].value(time)
        return values

    def known(self, time: float, now: float) -> Array:
        """The values at one time, as a controller knows them at the time ``now``.

        A signal that is not known ahead is assumed to keep its value of ``now``. A hidden one has its nominal value.
        """
        values = self._assumed.copy()
        for i in self.followed:
            values[i] = self._sources[i].value(time if self._known[i] == "ahead" else min(time, now))
        return values

    def actual(self, times: Array) -> Array:
        """The true values, with a row for each time."""
        values = np.empty((len(times), len(self.names)))
        for i, source in enumerate(self._sources):
            values[:, i] = source.at(times)
        return values

    def followed_at(self, times: Array, rounding: float) -> Array:
        """The values that a controller knows at each time once it has come, with a row for each time.

        A jump that follows a time by less than ``rounding`` counts as having happened.
        """
        values = np.tile(self._assumed, (len(times), 1))
        for i in self.followed:
            values[:, i] = self._sources[i].at(times + rounding if self.each_held[i] else times)
        return values

    def seen(self, time: float, ahead: Array, now: float) -> Array:
        """A controller's forecast: `known` at ``time`` plus each entry of ``ahead``. The signals are the last axis."""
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
        """The shortest period of a random signal. Unlike a table, such a signal has more jumps the longer a run is."""
        return min(self.periods.values(), default=np.inf)

    def breaks(self, index: int, start: float, end: float) -> list[float]:
        """The times between ``start`` and ``end`` at which the signal of this index has a jump or a kink."""
        return self._sources[index].breaks(start, end)

    def unforeseen(self) -> tuple[Array, Array]:
        """Lower and upper bounds on the unmeasured disturbances. Both are the nominal value for a signal not hidden."""
        low = self.nominal.copy()
        high = self.nominal.copy()
        for i, source in enumerate(self._sources):
            if self._known[i] != "hidden":
                continue
            if not isinstance(source, Table | Uniform):
                kind = "Gaussian" if isinstance(source, GaussMarkov) else "a function"
                raise InputError(f"The signal {self.names[i]!r} is {kind}, so its bounds are unknown.")
            ends = [source.low, source.high] if isinstance(source, Uniform) else source.values
            low[i] = min(low[i], np.min(ends))
            high[i] = max(high[i], np.max(ends))
        return low, high
