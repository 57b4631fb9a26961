"""Repeated visits, long or wide. They first become one row for each patient, so that one code checks every trial."""
