"""The predictive controller: its problems, plans and schemes."""
