"""Figures, and the panels that they are made of.

`kinds.py` chooses the panels of each kind of plot, and `figures.py` lays them out. `panels.py`,
`scaling.py`, `sweeps.py`, `calls.py` and `rank_diagram.py` each draw into one of matplotlib's
axes. `style.py` has what they share.
"""
