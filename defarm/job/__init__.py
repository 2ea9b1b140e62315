"""A job file, checked and turned into cells.

`reading.py` parses the file, and `planning.py` leads through the rest. `keys.py` lists what a job
may say. `labels.py` reads its algorithms, `blocks.py` its functions, and `cells.py` pairs them up.
"""
