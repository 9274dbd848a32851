"""The coder of format 2: each value is predicted, and what is left is rounded and range-coded.

`geometry`, `sweep` and `entropy` are integer arithmetic, and with `lattice` and `channel` they
define the format: a change to any of their results makes released files unreadable. `encoder` and
`fitting` only make choices that the file records, so they may use floats, and may improve.
"""
