"""Matplotlib figures of results.

`run` lays out the figure of one or several runs. It has a panel for each variable, which `panel` draws and to which
`bounds` adds the bounds and zones, and below them the timing chart of `lanes`. `estimates`, `sweep`, `comparison` and
`margin` draw the other kinds of result, and `style` has the colours and the legend that all share. Matplotlib is slow
to load, so it is imported inside the functions.
"""
