"""From a results folder to tables, tests, plots and exports.

Every command opens a `Study` (`data/`). `statistics/` and `tables/` make a DataFrame from it for
programs, and a `Grid` for people, which `render/` writes in each format. `plots/` draws it,
`published/` sets it beside others' figures, and `report/` and `export/` gather all of those.
"""
