"""Several MPCs in one run: side by side, in cascade, under a task, and swapping plans."""

import numpy as np
import pytest
from timeline.linear_loops import Loop, acting, assert_close, counter, states, watcher
from toys import jobs, lag, regulator

import cosim
from cosim import InputError, Link, Signal

FIRST = Loop(a=0.85, b=0.5, r=0.3, horizon=3, start=2.0)
SECOND = Loop(a=1.05, b=0.9, r=0.8, horizon=5, start=-1.0)
STEPS = 10


def coupled_plant():
    def step(v):
        return {"x1": FIRST.step(v.x1, v.u1, 0.3 * v.x2), "x2": SECOND.step(v.x2, v.u2, -0.2 * v.x1)}

    return cosim.Model(states={"x1": 2.0, "x2": -1.0}, inputs={"u1": 0.0, "u2": 0.0}, step=step, period=1)


def test_mpcs_side_by_side_keep_their_own_periods_latencies_and_variables():
    pair = [FIRST.mpc("1", period=2, name="slow"), SECOND.mpc("2", name="fast")]
    run = cosim.simulate(coupled_plant(), pair, until=STEPS, latency={"slow.nlp": 1})
    x1 = [2.0]
    x2 = [-1.0]
    cost = 0.0
    for k in range(STEPS):
        u1 = FIRST.move(x1[(k - 1) // 2 * 2]) if k else 0.0
        u2 = SECOND.move(x2[k])
        cost += x1[k] ** 2 + FIRST.r * u1**2 + x2[k] ** 2 + SECOND.r * u2**2
        x1.append(FIRST.step(x1[k], u1, 0.3 * x2[k]))
        x2.append(SECOND.step(x2[k], u2, -0.2 * x1[k]))
    assert_close(run.time, range(STEPS + 1))
    assert_close(run.slow_time, range(0, STEPS + 1, 2))
    assert_close(run.slow_x_hat[:, 0], x1[::2])
    assert_close(run.fast_x_hat[:, 0], x2)
    assert_close(run.slow_u[:, 0], [FIRST.move(x) for x in x1[::2]])
    assert_close(run.slow_feedback_delay, 1)
    assert_close(run.accumulated_cost[-1], cost)


def test_a_name_changes_nothing_for_a_lone_mpc():
    named, unnamed = (cosim.simulate(lag(), regulator(name=name), until=3, noise=0.1) for name in ("boiler", None))
    assert set(named.variables) == set(unnamed.variables)
    assert named.u.equals(unnamed.u)


def test_a_bare_process_name_gives_each_mpc_its_own_place_in_a_trace_and_its_own_draws():
    pair = [FIRST.mpc("1", name="a"), SECOND.mpc("2", name="b")]
    latency = {"nlp": [0.1, 0.2, 0.3], "estimator": "uniform:0:0.1"}
    run = cosim.simulate(coupled_plant(), pair, until=2, latency=latency)
    for name in "ab":
        assert_close(jobs(run, f"{name}.nlp").job_latency, [0.1, 0.2, 0.3])
    assert not np.isin(jobs(run, "a.estimator").job_latency, jobs(run, "b.estimator").job_latency).any()


@pytest.mark.parametrize("delay", [0, 1])
@pytest.mark.parametrize("order", [1, -1])
def test_in_a_cascade_the_inner_mpc_follows_the_outer_ones_input(order, delay):
    def step(v):
        return {"x1": FIRST.step(v.x1, v.x2), "x2": SECOND.step(v.x2, v.u2)}

    plant = cosim.Model(states={"x1": 2.0, "x2": -1.0}, inputs={"u2": 0.0}, step=step, period=1)
    model = cosim.Model(
        states={"x1": 2.0}, inputs={"goal2": 0.0}, step=lambda v: {"x1": FIRST.step(v.x1, v.goal2)}, period=1
    )
    costs = {"cost": lambda v: v.x1**2 + FIRST.r * v.goal2**2, "terminal_cost": lambda v: v.x1**2}
    outer = cosim.MPC(model, horizon=FIRST.horizon, solver="sqp", name="outer", **costs)
    pair = [outer, SECOND.mpc("2", name="inner")][::order]
    run = cosim.simulate(plant, pair, until=STEPS, links={"goal2": Link(delay=delay)} if delay else None)
    x1 = [2.0]
    x2 = [-1.0]
    for k in range(STEPS):
        goal = FIRST.move(x1[k - delay]) if k >= delay else 0.0
        x1.append(FIRST.step(x1[k], x2[k]))
        x2.append(SECOND.step(x2[k], SECOND.move(x2[k], goal=goal)))
    assert_close(states(run, "x1"), x1)


def test_a_task_reads_the_estimates_of_this_instant_and_the_mpcs_follow_it_at_once():
    def coordinate(_, values):
        return {"goal1": 0.5 * values["b.x2 estimate"], "goal2": 1 - values["x1 estimate"]}

    task = cosim.Task(coordinate, period=3, writes=["goal1", "goal2"], reads=["x1 estimate", "b.x2 estimate"])
    run = cosim.simulate(coupled_plant(), [FIRST.mpc("1", name="a"), SECOND.mpc("2", name="b"), task], until=STEPS)
    x1 = [2.0]
    x2 = [-1.0]
    for k in range(STEPS):
        u1 = FIRST.move(x1[k], goal=0.5 * x2[k // 3 * 3])
        u2 = SECOND.move(x2[k], goal=1 - x1[k // 3 * 3])
        x1.append(FIRST.step(x1[k], u1, 0.3 * x2[k]))
        x2.append(SECOND.step(x2[k], u2, -0.2 * x1[k]))
    assert_close([states(run, "x1"), states(run, "x2")], [x1, x2])


@pytest.mark.parametrize(("latency", "age"), [(0, 0), (0.5, 1)])
def test_a_task_reads_the_latest_published_disturbance(latency, age):
    task, seen = watcher("x disturbance")
    mpc = regulator(estimator=cosim.OutputDisturbance(gain=0.5))
    run = cosim.simulate(lag().with_parameters(load=0.4), [task, mpc], until=4, latency={"estimator": latency})
    assert_close([value for _, value in seen[age:]], run.d_hat[: 5 - age, 0])
    assert run.d_hat[-1] > 0.1


def test_a_task_sees_just_the_names_that_it_reads():
    seen = []
    task = cosim.Task(lambda _, values: seen.append(values) or {}, period=1, writes=[], reads=["note"])
    cosim.simulate(lag(), [task, counter(), counter("note", name="source")], until=1)
    assert seen == [{"note": 1}, {"note": 2}]


@pytest.mark.parametrize(
    "link", [None, Link(delay=2), Link(delay=[1, 4, 1]), Link(delay=1, loss=[False, *[True] * 6])], ids=range(4)
)
@pytest.mark.parametrize("shared", ["x", "u"])
def test_mpcs_preview_the_newest_plan_that_has_arrived_at_its_own_times(shared, link):
    pair = [
        FIRST.mpc("1", name="a", shares={shared + "1": "w2"}),
        SECOND.mpc("2", name="b", shares={shared + "2": "w1"}),
    ]
    run = cosim.simulate(coupled_plant(), pair, until=STEPS, links=link and {"w1": link, "w2": link})
    delays = np.resize(link.delay if link else 1, STEPS)
    lost = np.resize(link.loss if link else False, STEPS)
    x = [np.array([2.0, -1.0])]
    plans = []
    for k in range(STEPS):
        newest = max((sent for sent in range(k) if sent + delays[sent] <= k and not lost[sent]), default=None)
        solved = []
        for own, loop in enumerate((FIRST, SECOND)):
            preview = 0.0
            if newest is not None:
                course = plans[newest][1 - own][shared == "x"]
                preview = course[np.minimum(k - newest + np.arange(loop.horizon), len(course) - 1)]
            solved.append(loop.plan(x[k][own], preview))
        plans.append(solved)
        u1, u2 = (moves[0] for moves, _ in solved)
        x.append(np.array([FIRST.step(x[k][0], u1, 0.3 * x[k][1]), SECOND.step(x[k][1], u2, -0.2 * x[k][0])]))
    assert_close(np.column_stack((states(run, "x1"), states(run, "x2"))), x)


def named_lag(suffix, gain=1.0, **parameters):
    x = "x" + suffix
    u = "u" + suffix
    return cosim.Model(
        states={x: 0.0},
        inputs={u: cosim.Var(0.0, min=-5, max=5)},
        parameters=parameters,
        ode=lambda v: {x: gain * v[u] - v[x] + sum(v[name] for name in parameters)},
    )


def two_lags(gain=1.0):
    return cosim.Model(
        states={"x1": 0.0, "x2": 0.0},
        inputs={"u1": 0.0, "u2": 0.0},
        ode=lambda v: {"x1": gain * v.u1 - v.x1, "x2": gain * v.u2 - v.x2},
    )


def lag_mpc(suffix, model=None, **options):
    def cost(v):
        return (v["x" + suffix] - 1) ** 2 + 0.3 * v["u" + suffix] ** 2

    return regulator(model or named_lag(suffix), cost=cost, name="loop" + suffix, **options)


@pytest.mark.parametrize("period", [0.5, 1, 1.5])
@pytest.mark.parametrize(("shared", "interpolation"), [("x1", "linear"), ("u1", "hold")])
def test_a_shared_plan_of_an_ode_model_acts_as_a_table_that_is_known_ahead(shared, interpolation, period):
    """Only the first plan arrives. The follower has no readings, so its estimator relies on that plan too."""
    leader = lag_mpc("1", period=period, shares={shared: "w"})
    links = {"w": Link(loss=[False, *[True] * 20]), "x2": Link(loss=1)}
    options = {"until": 4, "plans": True, "release": {"loop2.nlp": 0.1}}
    run = cosim.simulate(two_lags(), [leader, lag_mpc("2", named_lag("2", w=0.0))], links=links, **options)
    values = run[f"loop1_{shared[0]}_plan"].values[0, :, 0]
    known = np.isfinite(values)
    table = Signal(run.loop1_plan_time.values[0, known], values[known], known="ahead", interpolation=interpolation)
    told = [lag_mpc("1", period=period), lag_mpc("2", named_lag("2", w=table))]
    expected = cosim.simulate(two_lags(), told, links={"x2": Link(loss=1)}, **options)
    assert_close(run.loop2_u, expected.loop2_u)
    assert_close(run.loop2_x_hat, expected.loop2_x_hat)


@pytest.mark.parametrize(
    "modifiers", [cosim.ExactGradients(), cosim.Broyden(every=2, start=1)], ids=["exact", "secant"]
)
def test_two_unrelated_loops_do_what_each_does_alone(modifiers):
    estimator = cosim.Kalman(Q=0.01, R=0.02, Qd=0.05)
    loops = {
        "1": lag_mpc("1", period=1, estimator=estimator, modifiers=modifiers, scheme=cosim.AdvancedStep()),
        "2": lag_mpc("2", period=0.7, estimator=estimator, modifiers=modifiers, scheme=cosim.Compensated()),
    }

    def simulate(plant, suffixes):
        links = {name + suffix: Link(delay="uniform:0:0.3", loss=0.15) for suffix in suffixes for name in "xu"}
        options = {"latency": {"nlp": "uniform:0.1:1.2", "update": 0.05}, "noise": 0.02, "seed": 4}
        return cosim.simulate(plant, [loops[suffix] for suffix in suffixes], until=14, links=links, **options)

    together = simulate(two_lags(gain=1.3), "12")
    times = np.arange(0.013, 14, 0.05)
    for suffix in loops:
        alone = simulate(named_lag(suffix, gain=1.3), suffix)
        assert alone.sizes["time_modifier"] > 2
        assert_close(acting(together, times, "u" + suffix), acting(alone, times, "u" + suffix), 1e-5)
        for name in ("time", "y", "u", "x_hat", "d_hat", "feedback_delay", "modifier"):
            assert_close(together[f"loop{suffix}_{name}"], alone[name], 1e-5)


def outer_loop(suffix, writes, reads):
    model = cosim.Model(
        states={"x" + suffix: 0.0},
        inputs={"u" + suffix: 0.0, writes: 0.0},
        parameters={reads: 0.0},
        ode=lambda v: {"x" + suffix: v["u" + suffix] + v[writes] + v[reads]},
    )
    return lag_mpc(suffix, model, move_penalty=1.0)


def test_a_latency_or_a_links_delay_breaks_a_loop_of_mpcs():
    pair = [outer_loop("1", "p", "q"), outer_loop("2", "q", "p")]
    with pytest.raises(InputError, match=r"loop of zero latency.*loop1"):
        cosim.simulate(two_lags(), pair, until=1)
    for cure in ({"latency": {"loop1.nlp": 0.1}}, {"links": {"p": Link(delay=0.1)}}):
        run = cosim.simulate(two_lags(), pair, until=1, **cure)
        assert (run.job_status == "ok").all()


@pytest.mark.parametrize(
    ("first", "others", "cause"),
    [
        ({"name": None}, [], "name="),
        ({"name": "b"}, [], "'b' is given to two"),
        ({"name": "a.b"}, [], "name"),
        ({"name": "nlp"}, [], "'nlp'"),
        ({"priority": 0.5}, [], "priority"),
        ({"shares": {"x3": "w2"}}, [], "shares.*'x3'"),
        ({"shares": {"x1": "w3"}}, [], "nothing reads.*'w3'"),
        ({"shares": {"x1": "u2"}}, [], "'u2', which is an input"),
        ({"shares": {"x1": "x2"}}, [], "'x2', which is an output"),
        ({"shares": {"x1": "w2", "u1": "w2"}}, [], "'w2' has two writers"),
        ({"shares": {"x1": "w2"}}, [counter("w2")], "'w2' has two writers: the MPC 'a' and the controller 'task'"),
        ({}, [counter("u2")], "'u2' has two writers"),
        ({}, [FIRST.mpc("1", name="c")], "'u1' has two writers: the MPC 'a' and the MPC 'c'"),
        ({}, [counter("note", name="a.nlp")], "'a.nlp'"),
        ({}, [watcher("x3 estimate")[0]], "'x3 estimate'"),
        ({}, [watcher("b.x1 estimate")[0]], "'b.x1 estimate'"),
        ({}, [cosim.PID("x1 estimate", "goal2", setpoint=0, gain=1, period=1)], "'x1 estimate'"),
    ],
)
def test_a_structure_that_cannot_work_is_refused(first, others, cause):
    with pytest.raises(InputError, match=cause):
        controllers = [FIRST.mpc("1", **{"name": "a"} | first), SECOND.mpc("2", name="b"), *others]
        cosim.simulate(coupled_plant(), controllers, until=1)


def test_an_estimate_that_two_mpcs_have_must_say_whose():
    second = cosim.Model(states={"x1": 0.0}, inputs={"u2": 0.0}, ode=lambda v: {"x1": v.u2})
    pair = [lag_mpc("1"), regulator(second, cost=lambda v: v.u2**2, name="other")]
    with pytest.raises(InputError, match=r"Several MPCs.*'loop1.x1 estimate'"):
        cosim.simulate(two_lags(), [*pair, watcher("x1 estimate")[0]], until=1)
