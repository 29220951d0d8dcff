"""Sizes beyond which a request is refused. Each is set well above real use."""

FACTOR_LEVELS = 2_000
MODEL_COLUMNS = 3_000
FORMULA_BRACKETS = 50  # within each other
COMPARED_GROUPS = 2_000
GROUPS = 1_000_000
INTERVALS = 100_000
LISTED_NUMBERS = 1_000_000  # in any one option
SPARK_CELLS = 2_000_000  # rows of a table of counts that the driver receives
SPARK_TIME_VALUES = 5_000_000  # distinct event times, counted in each stratum, times (covariate columns + 1)
