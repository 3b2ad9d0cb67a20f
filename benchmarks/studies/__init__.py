"""The studies of the five papers. Each has a module with ``run(data, out)``.

`data` is the folder of all data sets, and `out` an existing folder for the study's own files. A
study prints the tables of ``docs/papers.md``.
"""
