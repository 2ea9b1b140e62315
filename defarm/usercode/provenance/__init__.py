"""Finding out, and recording, what a result was computed from.

defarm finds a model's inputs in three ways:

- `audit_hook` hears of the files that Python opens, and of the programs that it starts.
- `source_scan` finds file names in the source, since compiled libraries open files unheard.
- `folder_diff` compares folder listings between the first calls, to find what other programs write.

A `file_tracker` joins the three into inputs and outputs, and `recording` turns those into the
`record` that is stored with a result. Files are known by their `digests`, and a callable by its
`state`. store/staleness/ later compares the record with the files.

The tracker also finds the fixed files that a model passes data through. `private_names` says which
names are not fixed, and `claims` keeps two commands from using one such file at once.
"""
