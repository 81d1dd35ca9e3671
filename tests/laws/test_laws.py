"""The laws of docs/laws.md, on random small systems.

Each law is a function of one system. It asserts the law, and returns whether the system met the law's conditions.
"""

import dataclasses
import itertools
import re

import numpy as np
import pytest
from laws.options import CONTROLLERS, MPC_TIMING, OPTIONS, REFUSED, TIMING, WITH_MPC
from laws.systems import INPUT_BOUNDS, ORDINARY, SPELLINGS, System, draw, every_pair, pairs_in, pairs_of, possible_pairs

import cosim
from cosim import InputError, Link, Sensor, Signal

# Two runs that solve the same problems differ by the integrator's error. Others differ by the solvers' too.
SAME_PROBLEMS = 1e-5
SAME_OPTIMUM = 2e-4
CHUNKS = 10
LONE_MPC = {"controllers": ["lone mpc"], "processors": ["own"]}
PERIODIC = {"release": ["periodic"], "publish": ["end"]}
NO_LINKS = {"reading link": ["none"], "command link": ["none"]}
# With the first option of these groups, the model is right and nothing is late.
IDEAL = ("mismatch", "load", "modifiers", "trigger", "iterations", *CONTROLLERS, *MPC_TIMING, *TIMING)


def but(group, *names):
    return {group: [name for name in OPTIONS[group] if name not in names]}


def samples(quick, long):
    """The seeds of a quick sample, and those of a long one in chunks."""
    chunks = [range(quick + chunk, quick + long, CHUNKS) for chunk in range(CHUNKS)]
    slow = [pytest.param(seeds, id=f"long {i}", marks=pytest.mark.slow) for i, seeds in enumerate(chunks)]
    return pytest.mark.parametrize("seeds", [pytest.param(range(quick), id="quick"), *slow])


def check(law, systems, share):
    """The law holds on every system, and at least this share of them meets its conditions."""
    failures = []
    qualified = []
    for system in systems:
        try:
            qualified.append(bool(law(system)))
        except Exception as error:
            error.add_note(repr(system))
            failures.append(error)
    if failures:
        raise ExceptionGroup(f"{law.__name__} is false on {len(failures)} systems", failures)
    assert np.mean(qualified) >= share


def drawn(seeds, law, among=()):
    """Each law has systems of its own."""
    return (System(10_000 * law + seed, draw(10_000 * law + seed, among)) for seed in seeds)


def assert_same_inputs(first, second, tolerance, until=np.inf, unit=1.0):
    """The first run's inputs act on the plant in the second too. The instants of a change may differ by rounding."""
    times = np.union1d(first.time_plant, second.time_plant)
    times = times[times <= until + 1e-9]
    middles = (times[:-1] + np.diff(times) / 2)[np.diff(times) > 1e-4 * first.period]
    expected, found = (
        run.u_plant.sel(input=first.input).sel(time_plant=middles, method="ffill") for run in (first, second)
    )
    errors = np.abs(found.values / unit - expected.values).max(axis=1, initial=0)
    wrong = ~(errors <= tolerance)
    assert not wrong.any(), (
        f"From {middles[wrong][0] / first.period:.3f} periods, inputs differ by up to {errors.max():.2g}."
    )


def watching_changes_nothing(system, folder):
    alone = system.simulate()
    random = system.stream("watcher")
    period = system.time(random.choice([0.13, 0.5, 1, 1.7]))
    watcher = cosim.Task(lambda *_: {}, period=period, writes=[], name="watcher", priority=int(random.integers(-1, 2)))
    system.others.insert(0, watcher)
    out = folder / "run.nc" if random.random() < 0.2 else None
    watched = system.simulate(plans=True, out=out, metrics={"largest": lambda run: run.u.max()})
    assert_same_inputs(alone, watched, SAME_PROBLEMS)
    return np.ptp(alone.u_plant.values) > 0


@samples(quick=8, long=200)
def test_1_watching_changes_nothing(seeds, tmp_path):
    check(lambda system: watching_changes_nothing(system, tmp_path), drawn(seeds, 1), share=0.7)


def an_unrelated_loop_changes_nothing(system):
    random = system.stream("unrelated loop")
    # An MPC has the latencies of the other's processes, so it would share the processors.
    is_mpc = random.random() < 0.5 and "processors" not in system.run
    # A process's name seeds its latencies, so the main controller has the same one in both runs.
    system.is_named |= is_mpc
    alone = system.simulate()
    period = system.time(random.choice([0.13, 0.5, 1, 1.7]))
    system.has_unrelated_state = True
    if is_mpc:
        loop = system.lag_mpc("unrelated", "unrelated_valve", period, name="far", scheme=cosim.AdvancedStep())
        system.run["release"] = system.run.get("release", {}) | {"far.estimator": 0}
    else:
        loop = cosim.PID("unrelated", "unrelated_valve", setpoint=1, gain=0.5, period=period, name="far")
    system.others.insert(0, loop)
    system.run["noise"]["unrelated"] = 0.1
    system.run["sensors"]["unrelated"] = Sensor(dropout=0.3, delay=system.time(0.2))
    # With a latency, the loop would share the processors.
    if "processors" not in system.run:
        system.run["latency"]["far.nlp" if is_mpc else "far"] = f"uniform:0:{period}"
    assert_same_inputs(alone, system.simulate(), SAME_PROBLEMS)
    return np.ptp(alone.u_plant.values) > 0


@samples(quick=8, long=200)
def test_2_an_unrelated_loop_changes_nothing(seeds):
    # A task that does not name what it reads takes its readings at the run's samples, which a faster loop changes.
    among = but("controllers", "task")
    check(an_unrelated_loop_changes_nothing, drawn(seeds, 2, among), share=0.7)


def has_a_tie(system, run):
    """Whether a job that takes time ends, or a delayed input or packet arrives, exactly at a release or a reading."""
    events = run.job_end.values[run.job_latency.values > 0]
    if "job_published" in run:
        events = np.append(events, run.job_published.values)
    if "packet" in run.dims:
        is_delayed = run.packet_arrival.values > run.packet_sent.values
        events = np.append(events, run.packet_arrival.values[is_delayed])
    if delay := system.run.get("actuator_delay"):
        events = np.append(events, run.job_end.values + delay)
    periods = [system.period, system.mpc.get("estimator_period"), *(s.period for s in system.run["sensors"].values())]
    counts = np.divide.outer(events, [period for period in periods if period])
    return (np.abs(counts - counts.round()) < 1e-5).any()


def a_vanishing_latency_is_none(system):
    process = str(system.stream("process").choice([name for name in ("nlp", "update") if system.has_process(name)]))
    system.run["latency"][process] = 0.0
    without = system.simulate()
    if has_a_tie(system, without):
        return False
    system.run["latency"][process] = 1e-7 * system.period
    assert_same_inputs(without, system.simulate(), SAME_OPTIMUM)
    return True


@samples(quick=8, long=200)
def test_3_a_vanishing_latency_gives_the_result_of_none(seeds):
    check(a_vanishing_latency_is_none, drawn(seeds, 3, LONE_MPC | {"publish": ["end"]}), share=0.6)


def missed(run):
    """For each job, whether it was skipped or aborted."""
    cut_short = run.job_end - run.job_start < run.job_latency - 1e-8
    return ((run.job_status == "skipped") | cut_short).values


def what_jobs_read(system, run):
    """For each job that ran: how long it waited, whose results it could see, and the value of a measured signal."""
    processes = run.job_task.values
    labels = [(process, np.sum(processes[:i] == process)) for i, process in enumerate(processes)]
    lost = missed(run)
    load = system.parameters["load"]
    # Exact gradients are read from the plant, with the present values of all its signals.
    plant_varies = any(isinstance(value, Signal) for value in (system.parameters | system.plant_parameters).values())
    reads_signals = system.options["modifiers"] == "exact" and plant_varies
    read = {}
    for i in np.flatnonzero(~lost):
        start = run.job_start.values[i]
        waited = round(start - run.job_release.values[i], 8)
        ended = (run.job_end.values <= start + 1e-9) & ~lost
        # The estimator reads no job's result, and only a solve reads that of a solve.
        visible = {"estimator": [], "modifiers": ["estimator"], "nlp": ["estimator", "modifiers", "nlp"]}[processes[i]]
        seen = {label for label in itertools.compress(labels, ended) if label[0] in visible} - {labels[i]}
        measured = load(start) if isinstance(load, Signal) and load.known == "now" else None
        if reads_signals and processes[i] == "modifiers":
            measured = round(start, 8)
        read[labels[i]] = (waited, seen, measured)
    return read


def only_the_total_delay_counts(system):
    random = system.stream("delay")
    total = int(random.integers(100, 950) if random.random() < 0.6 else random.integers(1050, 2400))
    # A sample between two releases of the estimator does not wait for it, so its latency is no part of that delay.
    waits_for_estimate = system.options["estimator period"] != "slower"
    runs = []
    for _ in range(2):
        # In thousandths of a period. Half of the time the estimator takes none, and it never takes long.
        estimator = int(random.integers(0, min(total, 450)) * random.integers(2)) * waits_for_estimate
        solver = int(random.integers(0, total - estimator + 1))
        system.run["latency"] |= {"estimator": system.time(estimator / 1000), "nlp": system.time(solver / 1000)}
        runs.append(system.simulate(actuator_delay=system.time((total - estimator - solver) / 1000)))
    if what_jobs_read(system, runs[0]) != what_jobs_read(system, runs[1]):
        return False
    until = np.inf
    if system.options["scheme"] == "plain":
        # Plain sends a fallback at the moment of the miss, so that move does not wait for the solver's latency.
        lost = [run.job_release.values[missed(run) & (run.job_task.values == "nlp")] for run in runs]
        until = np.concatenate(lost).min(initial=np.inf)
    assert_same_inputs(*runs, SAME_PROBLEMS, until)
    return until > system.period


@samples(quick=10, long=300)
def test_4_only_the_total_delay_counts(seeds):
    among = LONE_MPC | {"scheme": ["plain", "compensated"], "feedback latency": ["none", "short"]}
    among |= PERIODIC | NO_LINKS | {"trigger": ["none"]}
    check(only_the_total_delay_counts, drawn(seeds, 4, among), share=0.3)


def test_4_only_the_total_delay_counts_when_a_probe_comes_late():
    options = {"estimator": "disturbance kalman", "modifiers": "regression", "feedback latency": "short"}
    check(only_the_total_delay_counts, [System(40082, options)], share=1)


def test_4_a_failed_solve_applies_the_probe_that_it_started_with():
    """The terminal equality cannot be met. The probe of sample 1 is ready between the ends of the two solves."""
    options = {"estimator": "output disturbance", "modifiers": "broyden", "terminal": "equality", "moves": "rate limit"}
    for solver, actuator in [(0.01, 0.05), (0.05, 0.01)]:
        system = System(40172, options | {"blocks": "control horizon"})
        run = system.simulate(latency={"modifiers": 0.03, "nlp": solver}, actuator_delay=actuator)
        assert (run.job_status[run.job_task == "nlp"][:3] == "failed").all()
        assert run.u_source.values[:3].tolist() == ["held", "held", "probe"]


def timing_does_not_retune_a_filter(system):
    """With a right linear model, the error of the estimate depends on the noise and the gains, but not on the input."""
    errors = []
    for timing in ({"solve latency": "none", "actuator": "none"}, {}):
        run = system.variant(timing).simulate()
        true = run.x_plant.sel(time_plant=run.time, plant_state=["x1", "x2"], method=None).values
        errors.append(np.hstack((run.x_hat.values - true, run.d_hat.values)))
    # The moving horizon has the error of its collocation.
    tolerance = SAME_OPTIMUM if system.options["estimator"] == "moving horizon" else 1e-7
    difference = np.nanmax(np.abs(errors[0] - errors[1]))
    assert difference < tolerance, f"The errors of the estimates differ by {difference:.2g}."
    return np.nanmax(np.abs(errors[0])) > 1e-3 and np.ptp(run.u_plant.values) > 0


@samples(quick=6, long=150)
def test_5_timing_does_not_retune_a_filter(seeds):
    # Estimated parameters make the model nonlinear, and so does a state's bound in a moving horizon.
    among = LONE_MPC | {"dynamics": ["linear"], "noise": ["noise"]} | but("solve latency", "none")
    among |= but("estimator", "state feedback", "parameters", "moving horizon with parameters")
    among |= but("hard constraint", "state bound")
    among |= PERIODIC | but("command link", "unacknowledged")
    # The model must be right for any input. It is not where it holds a changing signal until the input changes.
    among |= but("mismatch", "gain") | {"load": ["constant"]}
    check(timing_does_not_retune_a_filter, drawn(seeds, 5, among), share=0.7)


def first_infeasible(run):
    """When a problem first had no solution. How far constraints then give way depends on their scales."""
    failed = run.job_release.values[run.job_status.values == "failed"]
    relaxed = run.time.values[run.u_source.values == "relaxed"]
    return np.append(failed, relaxed).min(initial=np.inf)


def spelling_does_not_matter(system):
    random = system.stream("spelling")
    x_unit, u_unit = 10.0 ** random.integers(-3, 4, 2)
    u_unit = 1.0 if system.integer else u_unit
    spelling = str(random.choice(list(SPELLINGS)[1:]))
    first = system.simulate()
    second = system.variant(spelling=spelling, x_unit=x_unit, u_unit=u_unit).simulate()
    until = max(first_infeasible(first), first_infeasible(second))
    assert_same_inputs(first, second, SAME_OPTIMUM, until, u_unit)
    return until > system.period


@samples(quick=8, long=200)
def test_6_spelling_and_units_do_not_matter(seeds):
    among = {"controllers": ["lone mpc"], "iterations": ["any"]} | but("hard constraint", "none")
    check(spelling_does_not_matter, drawn(seeds, 6, among), share=0.5)


class Stage:
    """The values of one stage of a stored plan, as a constraint sees them. It notes whether an input is named."""

    def __init__(self, system, plan, stage, after_move=False):
        self._system = system
        self._plan = plan
        self._stage = stage
        self._after_move = after_move
        self.names_an_input = False

    def __getattr__(self, name):
        system = self._system
        if name in system.inputs:
            self.names_an_input = True
            return self._plan["u"][self._stage, system.inputs.index(name)]
        if name == "before":
            return self._plan["u"][self._stage - 1, 0] if self._stage else self._plan["before"]
        if name in system.outputs:
            # Modifiers correct an output with the input, and a stored output has the input before its stage's move.
            i = system.outputs.index(name)
            corrections = self._plan["y"][:, i] - self._plan["x"][:, i]
            return self._plan["x"][self._stage, i] + corrections[self._stage + self._after_move]
        if name == "x2":
            return self._plan["x"][self._stage, 1]
        return system.own_parameters[name](self._plan["time"][self._stage] + 1e-9)

    def previous(self, name, samples):
        self.names_an_input = True
        moves = np.vstack((self._plan["sent"], self._plan["u"][: self._stage]))
        return moves[-samples, self._system.inputs.index(name)]


def violations(system, plan):
    """By how much the plan passes each hard limit, at each stage where that is imposed. NaN stands for unknown."""
    last = int(np.isfinite(plan["time"]).sum()) - 1
    moves = plan["u"][:last]
    # Within the dead time no move can affect a state, unless there is a second input.
    dead_time = system.delays["late"][1] / system.period if "late" in system.delays and len(system.inputs) == 1 else 0
    first = int(dead_time + 1e-9) + 1
    bound = [] if system.state_bound is None else [lambda v: (v.x1, system.state_bound)]
    for sides in system.hard + bound:
        trial = Stage(system, plan, 0)
        sides(trial)
        for stage in range(last) if trial.names_an_input else range(first, last + 1):
            left, right = sides(Stage(system, plan, stage, after_move=trial.names_an_input))
            yield f"the constraint at stage {stage}", left - right
    for sides in system.terminal if last >= first else []:
        yield "the terminal constraint", np.subtract(*sides(Stage(system, plan, last)))
    yield "an input's bound", max(INPUT_BOUNDS[0] - moves.min(), moves.max() - INPUT_BOUNDS[1])
    steps = np.abs(np.diff(moves, axis=0))
    yield "the rate limit", steps.max(initial=0) - system.mpc.get("rate_limit", np.inf)
    held = {"none": [], "control horizon": [2, 3], "move blocks": [1, 3]}[system.options["blocks"]]
    yield "a held move", max((steps[stage - 1].max() for stage in held if stage < last), default=0)
    if system.integer:
        whole = moves[:, system.inputs.index(system.integer)]
        yield "an integer", np.abs(whole - whole.round()).max()


def a_solved_plan_meets_its_constraints(system):
    run = system.simulate(plans=True)
    own = run.sel(input=list(system.inputs), output=list(system.outputs))
    solved = np.flatnonzero(run.u_source.values == "solve")
    # With any delay, an input's mean over the last period is not the last move.
    prompt = not any(system.run.get(name) for name in ("latency", "actuator_delay", "links", "release", "publish"))
    # The run lists the moves by sample, which is the order of sending only if no job overruns.
    sent = np.vstack((np.zeros((2, len(system.inputs))), own.u))
    if not run.job_status.isin(["ok", "failed"]).all():
        sent[:] = np.nan
    for sample in solved:
        plan = {name: own[f"{name}_plan"].values[sample] for name in "uxy"}
        plan["time"] = run.plan_time.values[sample]
        plan["sent"] = sent[: sample + 2]
        plan["before"] = plan["sent"][-1, 0] if prompt else np.nan
        for limit, excess in violations(system, plan):
            assert not excess > 1e-5, f"The plan of sample {sample} passes {limit} by {excess:.2g}."
    return len(solved) > 0


@samples(quick=10, long=300)
def test_7_a_solved_plan_meets_its_hard_constraints(seeds):
    among = {"controllers": [name for name in WITH_MPC if name != "mpc beside an mpc"]}
    among |= {"scheme": ["plain", "compensated"]} | but("hard constraint", "none")
    check(a_solved_plan_meets_its_constraints, drawn(seeds, 7, among), share=0.6)


def assert_only_infeasible_problems_fail(run):
    for process, message in zip(
        *(run[name].values[run.job_status.values == "failed"] for name in ("job_task", "job_message"))
    ):
        assert re.search("infeasible|no plan|plan has run out", message), f"A job of {process} failed: {message}"


def has_one_answer(system):
    """Whether the optimum is unique, and so are its multipliers if the scheme depends on them."""
    options = system.options
    # Each solver has iterates of its own.
    if options["iterations"] == "capped":
        return False
    # With a spare input many targets are equally good, and IPOPT's barrier prefers those away from a constraint.
    if options["cost"] == "target weights" and len(system.inputs) == 2 and system.hard:
        return False
    # A move on the kink of its one-norm may be held there by the constraints of any scenario of a tree.
    return not (
        options["scheme"] == "linear update" and options["kink"] == "one-norm of moves" and "uncertain" in system.mpc
    )


def options_work_together(system):
    run = system.simulate()
    assert_only_infeasible_problems_fail(run)
    if not system.has_mpc:
        return True
    other = system.variant({"solver": "ipopt" if system.options["solver"] == "sqp" else "sqp"}).simulate()
    assert_only_infeasible_problems_fail(other)
    if not has_one_answer(system):
        return False
    # The linear update keeps the constraints whose multipliers are positive. Those of a relaxed plan are not unique.
    until = (
        min(first_infeasible(run), first_infeasible(other)) if system.options["scheme"] == "linear update" else np.inf
    )
    assert_same_inputs(run, other, SAME_OPTIMUM, until)
    return np.ptp(run.u_plant.values) > 0


def test_8_options_work_together_and_the_solvers_agree():
    check(options_work_together, drawn(range(10), 8), share=0.7)


@pytest.mark.slow
@pytest.mark.parametrize("chunk", range(CHUNKS))
def test_8_every_pair_of_options_works_together_and_the_solvers_agree(chunk):
    check(options_work_together, itertools.starmap(System, every_pair()[chunk::CHUNKS]), share=0.7)


def a_right_model_makes_estimator_and_scheme_irrelevant(system):
    estimator = "state feedback" if len(system.outputs) == 2 else "kalman"
    ideal = system.variant({"estimator": estimator, "scheme": "plain", "solver": "sqp"}).simulate()
    if first_infeasible(ideal) < np.inf:
        return False
    # One Newton step leaves an error of the second order in the plan's change.
    iterates = system.options["scheme"] == "rti" and system.options["dynamics"] != "linear"
    run = system.simulate()
    assert (run.job_status == "ok").all(), set(run.job_message.values)
    assert_same_inputs(ideal, run, 0.05 if iterates else 1e-3)
    return True


def test_8_with_a_right_model_no_estimator_scheme_or_solver_changes_the_moves():
    among = {group: [ORDINARY[group]] for group in IDEAL}
    check(a_right_model_makes_estimator_and_scheme_irrelevant, drawn(range(8), 9, among), share=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("chunk", range(CHUNKS))
def test_8_with_a_right_model_that_holds_for_every_pair_of_options(chunk):
    systems = itertools.starmap(System, every_pair(IDEAL)[chunk::CHUNKS])
    check(a_right_model_makes_estimator_and_scheme_irrelevant, systems, share=0.5)


def test_8_the_long_sample_has_every_pair_of_options():
    covered = set().union(*(pairs_in(options) for _, options in every_pair()))
    assert not [pair for pair in possible_pairs() if frozenset(pair.items()) not in covered]


def test_8_any_other_pair_is_refused_by_name():
    for pair, words in pairs_of(REFUSED):
        needs = {"estimator": "output disturbance"} if "modifiers" in pair else {}
        with pytest.raises(InputError, match=words):
            System(0, needs | pair).simulate()


def a_fixed_link_is_only_a_delay(system):
    random = system.stream("link")
    # Half of the links are ideal.
    reading_delay, command_delay = map(system.time, random.uniform(0.05, 1.6, 2) * random.integers(2))
    sensor = system.run["sensors"].get("x1", Sensor())
    links = dict.fromkeys(system.plant_inputs(), Link(delay=command_delay, acknowledged=bool(random.integers(2))))
    linked = system.simulate(links=links | {"x1": Link(delay=reading_delay)})
    system.run["sensors"]["x1"] = dataclasses.replace(sensor, delay=reading_delay)
    assert_same_inputs(system.simulate(actuator_delay=command_delay), linked, SAME_PROBLEMS)
    return np.ptp(linked.u_plant.values) > 0


WITHOUT_DELAYS = NO_LINKS | {"actuator": ["none"]} | but("sensor", "delay", "dropout")
# A Compensated MPC that writes a PID's set-point and one of the plant's inputs. It has a test of its own below.
UNEQUAL_PATHS = 125


@samples(quick=6, long=200)
def test_9_a_link_with_a_fixed_delay_is_a_sensors_or_the_actuators_delay(seeds):
    check(a_fixed_link_is_only_a_delay, drawn(seeds, 10, WITHOUT_DELAYS), share=0.7)


def test_9_holds_when_only_some_inputs_of_an_mpc_are_delayed():
    (system,) = drawn([UNEQUAL_PATHS], 10, WITHOUT_DELAYS)
    a_fixed_link_is_only_a_delay(system)


def test_9_modifiers_wait_as_long_for_a_link_as_for_a_sensor():
    options = {"estimator": "disturbance kalman", "modifiers": "broyden", "sensor": "off the samples"}
    options |= {"outputs": "one state", "feedback latency": "short"}
    check(a_fixed_link_is_only_a_delay, [System(100055, options)], share=1)
