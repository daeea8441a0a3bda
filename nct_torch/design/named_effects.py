"""The five effects that have a name: each is a cell, less a reference cell."""

NAMED_CELLS = {
    "treatment": ((1, 0), (0, 0)),
    "spillover": ((0, 1), (0, 0)),
    "treatment_exposed": ((1, 1), (0, 1)),
    "spillover_treated": ((1, 1), (1, 0)),
    "total": ((1, 1), (0, 0)),
}
