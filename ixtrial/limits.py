"""The largest inputs that are accepted. Each is well above what a trial brings; docs/data.md lists them."""

from ixtrial.errors import InputError

FILE_BYTES = 100_000_000
UNPACKED_BYTES = 300_000_000
READING_BYTES = 1_500_000_000
READING_SECONDS = 60
ROWS = 1_000_000
COLUMNS = 5_000
CELLS = 10_000_000

LEVELS = {"intervention": 50, "therapist": 20_000, "batch": 500, "centre": 2_000, "covariate": 200}
INTERVENTION_FACTORS = 3
VISITS = 20
SUBGROUPS = 20
DESIGN_CELLS = 2_000_000

PLANNED_PATIENTS = 1_000_000_000
SETTINGS_FILE_BYTES = 1_000_000
RUNS = 1_000_000_000
WORKERS = 512


def check(what: str, size: int, limit: int, hint: str = "") -> None:
    if size > limit:
        raise InputError(f"Too many {what}: {size:,}, and the limit is {limit:,}. {hint}".rstrip())


def check_table(rows: int, columns: int) -> None:
    check("rows", rows, ROWS)
    check("columns", columns, COLUMNS)
    check("cells", rows * columns, CELLS, "Export only the columns that the analysis needs.")
