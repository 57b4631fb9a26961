"""The kinds of outcome. Each is one module, and is registered below; no code outside this folder asks which it has."""

from __future__ import annotations

import pandas as pd

from ixtrial.data.columns.roles import Roles
from ixtrial.data.patients.trial import Outcome
from ixtrial.data.reading.sheet import Sheet
from ixtrial.errors import InputError
from ixtrial.families import unsupported
from ixtrial.families.binary import Binary
from ixtrial.families.continuous import Continuous
from ixtrial.families.count import Count
from ixtrial.families.family import Family
from ixtrial.scenario_settings import ScenarioSettings
from ixtrial.settings import Settings

# It is assumed unless the options or the outcome's column say otherwise.
DEFAULT = Continuous()
FAMILIES: dict[str, Family] = {family.name: family for family in (DEFAULT, Binary(), Count())}

BY_ANY_NAME = {name: family for family in FAMILIES.values() for name in (family.name, *family.other_names)}


def family_named(given: object) -> Family:
    name = str(given).lower()
    if name in BY_ANY_NAME:
        return BY_ANY_NAME[name]
    unknown = f"family must be {' or '.join(map(repr, FAMILIES))}, not {given!r}."
    raise InputError(unsupported.BY_NAME.get(name, unknown))


def declared_family(settings: Settings) -> Family | None:
    """As it is given, or as another option implies. The options that it has no use for are refused."""
    family = _implied(settings) if settings.family is None else family_named(settings.family)
    if family:
        family.refuse_other_options(settings)
    return family


def _implied(settings: Settings) -> Family | None:
    for family in FAMILIES.values():
        if any(getattr(settings, option) is not None for option in family.implied_by):
            return family
    return None


def supposed_family(settings: ScenarioSettings) -> Family:
    """That of a scenario: as it is given, or as another option implies, or else the default."""
    if settings.family is not None:
        return family_named(settings.family)
    for family in FAMILIES.values():
        if family.truth and any(getattr(settings, option) is not None for option in family.truth.implied_by):
            return family
    return DEFAULT


def read_outcome(sheet: Sheet, roles: Roles, settings: Settings) -> tuple[Outcome, pd.DataFrame]:
    """By the family that is declared; or else as numbers; or else by the family that recognises its labels."""
    if family := declared_family(settings):
        return family.read(sheet, roles, settings)
    try:
        family, read = DEFAULT, DEFAULT.read(sheet, roles, settings)
    except InputError:
        family = next((each for each in FAMILIES.values() if each.recognises(sheet, roles.outcome, settings)), None)
        if family is None:
            raise
        read = family.read(sheet, roles, settings)
    family.refuse_other_options(settings)
    return read
