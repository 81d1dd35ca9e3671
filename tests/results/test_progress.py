import pytest
from toys import lag, regulator

import cosim


@pytest.mark.parametrize(("has_ipopt", "start_error"), [(True, ""), (False, ""), (True, "it cannot start")])
def test_gekkos_time_is_foretold_only_if_gekko_will_solve(has_ipopt, start_error, monkeypatch, caplog):
    monkeypatch.setattr("cosim.timeline.run.Run.execute", lambda run, watch: None)
    monkeypatch.setattr("cosim.solvers.gekko.process.ships_with_ipopt", lambda: has_ipopt)
    monkeypatch.setattr("cosim.solvers.gekko.process.start_error", lambda: start_error)
    cosim.simulate(lag(), regulator(horizon=600, solver="gekko"), until=1000)
    assert ("variables on GEKKO" in caplog.text) == (has_ipopt and not start_error)
