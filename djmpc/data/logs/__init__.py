"""Reading logs: from a file to cells, numbers and times, and from those to experiments.

`reader` runs the steps. `sources` opens a file as a `table`, with `delimited` to split text into
cells and `layout` to find the header and the data among them. `cells` reads the numbers, `timing`
the times, and `sampling` cuts the rows into experiments.
"""
