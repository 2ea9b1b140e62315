"""Reading the raw runs that others have published into a results folder.

`command.py` collects the files (`input_files.py`), and gives them to one of three readers:

- `profilers.py` for IOHprofiler's and COCO's logs;
- `competition.py` for the competitions' files, with `number_blocks.py` and `problem_numbers.py`;
- `plain_table.py` for a table with named columns, with `headings.py` and `table_rows.py`.

The last two get a file's cells from `grids.py`. Each returns a `Reading` (`runs.py`), which
`trials.py` turns into the rows of a folder.
"""
