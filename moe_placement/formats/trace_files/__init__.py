"""Reading traces: a file is read only as its names or its content prove, or as an option says.

`detection` finds the container. Each gives an array (`arrays`) or a table (`tables`), where it is
decided what the numbers are, on the grounds in `names` and `evidence`.
"""
