"""Studies: many runs of one scenario, over settings and seeds.

A user's scenario function takes settings and returns a `scenario.Scenario`. `catalog` finds and calls that function.
`sweep` runs it over a grid of `cases`, and `margin` searches for the largest tolerable latency. Both run their cases
through `cluster`, store the runs in a `folder` from which they can resume, and gather the metrics with `table`.
`reading` opens such a folder afterwards.
"""
