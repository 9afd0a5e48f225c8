"""Constants that play the same part in many places."""

#: In proportion to a value: more than rounding moves it by in a few operations.
ROUNDING = 1e-12
#: The same after long sums, or where one sum is taken from another.
ROUNDING_OF_SUMS = 1e-9
#: What Jeffreys' prior grants to each outcome, which keeps the log of a count of 0 finite.
HALF_AN_EVENT = 0.5

# Long tables are worked on in blocks, whose temporary arrays then stay small.
#: Rows of a number or two.
NUMBERS_AT_A_TIME = 1 << 20
#: Rows of up to some tens of numbers, as most are.
ROWS_AT_A_TIME = 1 << 16
#: Rows of a design matrix, or others of up to some hundreds.
WIDE_ROWS_AT_A_TIME = 1 << 12
#: Rows of a matrix that has a column for every distinct count.
MATRIX_ROWS_AT_A_TIME = 1 << 8
