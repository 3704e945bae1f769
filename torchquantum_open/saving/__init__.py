"""Files of arrays and JSON. docs/saving.md defines the format, and every version stays readable.

`archive` is the zip, and `tree` walks the JSON. `values`, `objects`, `results`, `hierarchies` and
`ensembles` say how each kind is written and read, and `files` joins them.
"""
