"""What a run leaves behind: its dataset, its file, its metrics, and summaries in text and plots.

During a run, `recorder` collects the values that `schema` defines, `progress` shows how far the run has got, and
`autosave` writes checkpoints through `files`. Afterwards `metrics` reduces the dataset to numbers, with those of the
links, buses and processors from `resources`. `controllers` takes one MPC's part out of it, `failures` tells whether the
controllers worked at all, `summary` describes it in text, and `plots` draws it. The last two also take sweeps, delay
margins and estimates, which `kinds` tells apart. All of these work on xarray datasets alone, so they treat a stored run
like a new one. `comparison` gives the differences between the cases of a sweep, with confidence intervals.
"""
