"""Problems with integer variables.

`mixed_integer` is the back end for them. A search chooses the integers: `highs` for a linear problem, and
`branch_and_bound` for any other. With the integers fixed, the user's chosen back end then solves and checks the
continuous problem that remains.
"""
