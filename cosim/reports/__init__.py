"""Writes a result as one HTML file that opens offline.

`report` finds out which kind of result it was given. `runs`, `studies`, `decisions` and `fits` each turn their kinds
into a `Page`: sentences, tables and charts, all as plain data. `charts` describes a chart to Plotly, `timing` makes
that of the jobs and packets, and `thinning` chooses the points of a long run that they show. `page` writes the HTML,
into which it copies Plotly, ``page.css`` and ``page.js``.
"""
