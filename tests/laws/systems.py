"""Small random control systems, built from the table of options.

The plant has two stable states, x1 and x2, and is driven by the input u. The main controller steers x1 to a goal.
Some options add a second input w, or a flow that follows a valve. A seed and the names of the options fix a system,
so ``System(seed, options).simulate()`` repeats a run that a failed test has printed.
"""

import functools
import itertools
import random
import warnings
import zlib

import numpy as np
from laws.options import CHANCES, MEANINGLESS, OPTIONS, RARE, REFUSED, USUAL_CHANCE, WITH_MPC

import cosim
from cosim import Soft, Var

ORDINARY = {group: next(iter(choices)) for group, choices in OPTIONS.items()}
PERIODS_IN_A_RUN = 5
INPUT_BOUNDS = (-1, 2)
SPELLINGS = {
    "as given": lambda left, right: left <= right,
    "difference": lambda left, right: left - right <= 0,
    "reversed": lambda left, right: right - left + 1 >= 1,
    "multiplied": lambda left, right: 50 * left <= 50 * right,
}


class BaseUnits:
    """The variables ``v``, each divided by the factor of its unit."""

    def __init__(self, v, factors):
        self._v = v
        self._factors = factors

    def __getattr__(self, name):
        factor = self._factors.get(name, 1)
        return self._v[name] if factor == 1 else self._v[name] / factor

    def previous(self, name, samples):
        return cosim.math.previous(self._v[name], samples) / self._factors[name]


class System:
    """A plant, its controllers and the conditions of a run. A test may change any part before `simulate`."""

    def __init__(self, seed, options, *, spelling="as given", x_unit=1.0, u_unit=1.0):
        self.seed = seed
        self.options = ORDINARY | options
        self.spell = SPELLINGS[spelling]
        self.x_unit = x_unit
        self.u_unit = u_unit

        self.random = self.stream("plant")
        self.period = float(self.random.choice([0.1, 0.5, 1.0, 3.0]))
        self.horizon = int(self.random.integers(3, 5))
        self.goal = self.random.uniform(0.6, 1.2)
        self.initial = self.random.uniform(-0.2, 0.3, 2)
        self.a = self.random.uniform([[-0.7, -0.1], [0.2, -0.7]], [[-0.3, 0.1], [0.4, -0.3]])
        self.b = self.random.uniform([[0.5, 0.1], [0.1, 0.4]], [[0.9, 0.3], [0.3, 0.8]])

        self.inputs = ("u",)
        self.outputs = ("x1", "x2")
        self.integer = None
        self.discrete = self.algebraic = False
        self.has_flow = self.flow_drives = self.has_unrelated_state = False
        self.valve = self.outflow = lambda value: value
        self.initial_error = 0.0
        self.state_bound = None
        self.parameters = {"gain": 1.0, "decay": 1.0, "feed": 0.0, "load": 0.2}
        self.plant_parameters = {}
        self.delays = {}
        self.model_delays = {}

        self.has_mpc = self.options["controllers"] in WITH_MPC
        self.is_named = self.options["controllers"] == "mpc beside an mpc"
        self.mpc = {"solver": "sqp"}
        self.own_parameters = {}
        self.tracking = None
        self.costs = []
        self.hard = []
        self.soft = []
        self.terminal = []
        self.soft_terminal = []
        self.others = []
        self.run = {"until": self.time(PERIODS_IN_A_RUN), "seed": seed, "latency": {}, "noise": {}, "sensors": {}}
        self.run["links"] = {}

        for group, choices in OPTIONS.items():
            self.random = self.stream(group)
            choices[self.options[group]](self)

    def __repr__(self):
        unusual = {group: name for group, name in self.options.items() if name != ORDINARY[group]}
        return f"System({self.seed}, {unusual})"

    def stream(self, purpose):
        """Each purpose has its own random numbers, so that changing one option leaves the others as they were."""
        return np.random.default_rng([self.seed, zlib.crc32(purpose.encode())])

    def variant(self, options=(), **writing):
        return System(self.seed, self.options | dict(options), **writing)

    def time(self, periods):
        return round(round(float(periods), 3) * self.period, 6)

    def has_process(self, name):
        works_ahead = isinstance(self.mpc.get("scheme"), cosim.AdvancedStep | cosim.RealTimeIteration)
        return {"update": works_ahead, "modifiers": "modifiers" in self.mpc}.get(name, True)

    def other_names(self):
        return [
            other.name or (f"pid_{other.input}" if isinstance(other, cosim.PID) else type(other).__name__.lower())
            for other in self.others
            if not isinstance(other, cosim.MPC)
        ]

    def first_process(self):
        """The process of the main controller that takes its readings."""
        return "estimator" if self.has_mpc else self.other_names()[-1]

    def last_process(self):
        """The process of the main controller that sends its moves."""
        if not self.has_mpc:
            return self.other_names()[-1]
        return "update" if self.has_process("update") else "nlp"

    def plant_inputs(self):
        own = [name for name in self.inputs if name != "u" or not self.flow_drives]
        return ["valve", *own] if self.flow_drives else own + ["valve"] * self.has_flow

    def lag_mpc(self, output, valve, period, **arguments):
        """An MPC for one of the plant's first-order lags."""
        model = cosim.Model(
            states={output: 0.1},
            inputs={valve: Var(0.0, min=-3, max=3)},
            ode=lambda v: {output: 0.9 * (v[valve] - v[output]) / self.period},
        )
        cost = cosim.Tracking({output: 0.5}, input_weights=0.2)
        return cosim.MPC(model, cost, period=period, horizon=3, solver="sqp", **arguments)

    def in_base_units(self, function):
        factors = dict.fromkeys(["x1", "x2"], self.x_unit) | dict.fromkeys(["u", "w", "late", "before"], self.u_unit)
        return lambda v: function(BaseUnits(v, factors))

    def model(self, is_plant=False):
        initial = (self.initial + is_plant * self.initial_error) * self.x_unit
        bound = None if is_plant or self.state_bound is None else self.state_bound * self.x_unit
        states = {"x1": Var(initial[0], max=bound), "x2": Var(initial[1])}
        low, high = np.multiply(INPUT_BOUNDS, self.u_unit)
        inputs = {name: Var(0.0, min=low, max=high, integer=name == self.integer) for name in self.inputs}
        delays = self.delays | ({} if is_plant else self.model_delays)
        # Each of these states is a first-order lag of its input.
        lags = {}
        if is_plant and self.has_flow:
            lags["flow"] = "valve"
        if is_plant and self.has_unrelated_state:
            lags["unrelated"] = "unrelated_valve"
        states |= {name: Var(0.1) for name in lags}
        inputs |= {name: Var(0.0, min=-3, max=3) for name in lags.values()}
        drive = "late" if "late" in delays else "u"
        if is_plant and self.flow_drives:
            del inputs["u"]
            drive = "flow"
            if "late" in delays:
                delays["late"] = ("valve", delays["late"][1])
                lags["flow"] = "late"

        def change_per_period(v):
            x = np.array([v.decay * self.outflow(v.x1), v.z if self.algebraic else v.x2])
            u = np.array([v.gain * self.valve(getattr(v, drive)), v.w if "w" in inputs else 0.0])
            first, second = self.a @ x + self.b @ u
            first += 0.2 * (v.late_load if "late_load" in delays else v.load)
            second += v.feed + (0.1 * v.flow if "flow" in lags else 0.0)
            changes = {"x1": first * self.x_unit, "x2": second * self.x_unit}
            return changes | {name: 0.9 * (getattr(v, source) - getattr(v, name)) for name, source in lags.items()}

        change = self.in_base_units(change_per_period)
        if self.discrete:
            equations = {"step": lambda v: {name: v[name] + dx for name, dx in change(v).items()}}
            equations["period"] = self.period
        else:
            equations = {"ode": lambda v: {name: dx / self.period for name, dx in change(v).items()}}
        if self.algebraic:
            equations["algebraics"] = {"z": Var(0.0)}
            equations["residuals"] = self.in_base_units(lambda v: {"z": v.z + 0.2 * v.z**3 - v.x2})
        return cosim.Model(
            states=states,
            inputs=inputs,
            outputs=[*self.outputs, *lags],
            parameters=self.parameters | (self.plant_parameters if is_plant else {}),
            delays=delays,
            **equations,
        )

    def cost(self):
        """It is strictly convex in the inputs, so that a linear model has one optimum."""
        if self.tracking is not None:
            weights = {name: weight / self.u_unit**2 for name, weight in self.tracking.items()}
            return cosim.Tracking({"x1": self.goal * self.x_unit}, weights=1 / self.x_unit**2, **weights)

        def total(v):
            effort = sum(0.1 * getattr(v, name) ** 2 for name in self.inputs)
            return (v.x1 - v.goal) ** 2 + effort + sum(term(v) for term in self.costs)

        return self.in_base_units(total)

    def constraints(self, hard, soft):
        def comparisons(v):
            softened = [Soft(SPELLINGS["as given"](*sides(v)), weight) for sides, weight in soft]
            return [self.spell(*sides(v)) for sides in hard] + softened

        return self.in_base_units(comparisons) if hard or soft else None

    def controller(self):
        return cosim.MPC(
            self.model(),
            self.cost(),
            period=self.period,
            horizon=self.horizon,
            parameters={"goal": self.goal} | self.own_parameters,
            constraints=self.constraints(self.hard, self.soft),
            terminal_constraints=self.constraints(self.terminal, self.soft_terminal),
            name="main" if self.is_named else None,
            **self.mpc,
        )

    def simulate(self, **more):
        with warnings.catch_warnings():
            # Warnings advise on poor designs, which random ones often are. The laws hold for those too.
            warnings.simplefilter("ignore", RuntimeWarning)
            controllers = [self.controller(), *self.others] if self.has_mpc else self.others
            run = cosim.simulate(self.model(is_plant=True), controllers, **self.run | more)
        assert run.attrs["status"] == "complete", run.attrs["message"]
        return run


def pairs_of(rules):
    """Each pair of options that the rules name, with what else its rule says."""
    for first_group, firsts, second_group, seconds, *rest in rules:
        for first, second in itertools.product(firsts, seconds):
            yield {first_group: first, second_group: second}, *rest


EXCLUDED = {frozenset(pair.items()) for pair, *_ in pairs_of(REFUSED + MEANINGLESS)}


def compatible(option, chosen):
    return not any(frozenset((option, other)) in EXCLUDED for other in chosen.items())


def draw(seed, among=()):
    """The names of a system's options. ``among`` limits some groups to a list of their options."""
    among = dict(among)
    chosen = {}
    # The controllers and the modifiers limit other groups, which would seldom leave them a choice if drawn first.
    for group in dict.fromkeys([*among, "controllers", "modifiers", *OPTIONS]):
        names = [name for name in among.get(group, OPTIONS[group]) if compatible((group, name), chosen)]
        chance = CHANCES.get(group, USUAL_CHANCE)
        weights = [
            1 - chance
            if name == ORDINARY[group]
            else chance / (len(OPTIONS[group]) - 1) / (1 + 2 * ((group, name) in RARE))
            for name in names
        ]
        chosen[group] = random.Random(f"{seed} {group}").choices(names, weights)[0]
    return chosen


def pairs_in(options):
    return {frozenset(pair) for pair in itertools.combinations(options.items(), 2)}


def possible_pairs(groups=OPTIONS):
    """Every pair of options from two of the groups that a system can have."""
    for first_group, second_group in itertools.combinations(groups, 2):
        for first, second in itertools.product(OPTIONS[first_group], OPTIONS[second_group]):
            pair = {first_group: first, second_group: second}
            if compatible((first_group, first), pair):
                yield pair


@functools.cache
def every_pair(ordinary=()):
    """Seeds and options of random systems, each drawn around a pair of options that none before it has.

    The groups in ``ordinary`` keep their first option.
    """
    systems = []
    covered = set()
    for pair in possible_pairs([group for group in OPTIONS if group not in ordinary]):
        if frozenset(pair.items()) not in covered:
            seed = 1_000_000 + len(systems)
            fixed = pair | {group: ORDINARY[group] for group in ordinary}
            options = draw(seed, {group: [name] for group, name in fixed.items()})
            systems.append((seed, options))
            covered |= pairs_in(options)
    return systems
