"""Scalar linear loops, and their optimal plans from least squares, for the tests of whole control systems."""

from dataclasses import dataclass

import numpy as np

import cosim


@dataclass(frozen=True)
class Loop:
    """x⁺ = a x + b u + w. Its MPC minimises the sum of (x − goal)² + r u², and the last state's (x − goal)²."""

    a: float = 1.15
    b: float = 0.7
    r: float = 0.6
    horizon: int = 4
    start: float = 1.5

    def model(self, w=0.0, suffix="", period=1):
        x = "x" + suffix
        u = "u" + suffix
        load = "w" + suffix
        return cosim.Model(
            states={x: self.start},
            inputs={u: 0.0},
            parameters={load: w},
            step=lambda v: {x: self.a * v[x] + self.b * v[u] + v[load]},
            period=period,
        )

    def plant(self, loads):
        """It has one of the ``loads`` as w in each period, which the MPC does not know."""
        return self.model(cosim.Signal(np.arange(len(loads)), loads))

    def mpc(self, suffix="", period=1, goal=0.0, **options):
        def error(v):
            return (v["x" + suffix] - v["goal" + suffix]) ** 2

        return cosim.MPC(
            self.model(suffix=suffix, period=period),
            lambda v: error(v) + self.r * v["u" + suffix] ** 2,
            terminal_cost=error,
            parameters={"goal" + suffix: goal},
            horizon=self.horizon,
            solver="sqp",
            **options,
        )

    def step(self, x, u, w=0.0):
        return self.a * x + self.b * u + w

    def plan(self, x, w=0.0, goal=0.0):
        """The optimal moves, and the states from the present one on. ``w`` may have a value for each stage."""
        stages = np.arange(self.horizon)
        response = np.tril(self.a ** np.subtract.outer(stages, stages).astype(float))
        free = self.a ** (stages + 1) * x + response @ np.broadcast_to(w, self.horizon)
        forced = self.b * response
        moves = np.linalg.solve(forced.T @ forced + self.r * np.eye(self.horizon), forced.T @ (goal - free))
        return moves, np.append(x, free + forced @ moves)

    def move(self, x, w=0.0, goal=0.0):
        return self.plan(x, w, goal)[0][0]


def integrator(start=0.0):
    return cosim.Model(states={"x": start}, inputs={"u": 0.0}, ode=lambda v: {"x": v.u})


def clock_plant():
    """Its output x is the time, so a reading tells when it was taken."""
    return cosim.Model(states={"x": 0.0}, inputs={"u": 0.0}, ode=lambda v: {"x": 1 + 0 * v.u})


def counter(writes="u", period=1, **options):
    """A task that writes its release time plus one, so a value tells when it was sent."""
    return cosim.Task(lambda time, _: {writes: time + 1}, period=period, writes=[writes], reads=[], **options)


def watcher(name, period=1, **options):
    """A task that reads a name, and the list in which it notes each time and value."""
    seen = []

    def note(time, values):
        seen.append((time, values[name]))
        return {}

    return cosim.Task(note, period=period, writes=[], reads=[name], name="watcher", **options), seen


def acting(run, times, name="u"):
    """The input that acts on the plant just after each of the times."""
    return run.u_plant.sel(input=name).sel(time_plant=np.add(times, 1e-9), method="ffill").values


def states(run, name="x"):
    """A state of the plant at the run's samples."""
    return run.x_plant.sel(plant_state=name).sel(time_plant=run.time.values, method="nearest").values


def assert_close(found, expected, tolerance=1e-6):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)
