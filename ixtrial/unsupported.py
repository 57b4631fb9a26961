"""The outcomes that ixtrial has no model for, and what to do about each."""

ORDINAL = (
    "Ordinal outcomes, and others with more than two categories, are not supported. To compare one category or side "
    "with the rest, make a column of yes and no."
)
TIME_TO_EVENT = (
    "Time-to-event outcomes are not supported. For the risk by a fixed time, make a column of yes and no; for a "
    "constant rate, give the event's column of 0 and 1 as --outcome and the time as --exposure."
)
WITH_VISITS = "Binary and count outcomes are not supported with repeated visits: choose one visit, with --where."

BY_FAMILY = dict.fromkeys(("ordinal", "nominal", "multinomial"), ORDINAL)
BY_FAMILY |= dict.fromkeys(("time-to-event", "survival", "cox"), TIME_TO_EVENT)
