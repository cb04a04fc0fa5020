"""Reading traces. `detection` finds the container, which yields an array or a table.

`checks` judges what is read from it, and `advice` tries other options on a file that is refused.
"""
