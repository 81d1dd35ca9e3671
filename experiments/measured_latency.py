"""The reactor and column under the advanced-step scheme, with the latencies measured on this computer.

A full solve takes many seconds, but it runs in the background within the one-minute sampling period. Only the short
sensitivity update delays the feedback.
"""

from __future__ import annotations

from common import keep, options

import cosim
from cosim.models import reactor_column


def main() -> None:
    chosen = options(__doc__, "measured_latency", solver="gekko")
    scenario = reactor_column.scenario(
        until=1 if chosen.quick else 4, nlp_latency="measured", update_latency="measured"
    )
    run = scenario.run(solver=chosen.solver, out=chosen.out / "column.nc")
    print(cosim.summary(run))
    print(
        run[["job_task", "job_start", "job_wall_seconds", "job_status"]].to_dataframe().query("job_task != 'estimator'")
    )
    print(f"The longest feedback delay is {60_000 * float(run.feedback_delay.max()):.1f} ms.")
    keep(cosim.plot(run, ["V_B", "B", "x[0]", "M[41]"]), chosen.out / "measured-latency.png")


if __name__ == "__main__":
    main()
