"""Each field's role, from its values. A column's name only chooses among the roles that its values allow."""

import re
from collections.abc import Sequence

import numpy as np

from sparklink.roles.values import Values
from sparklink.roles.vocabulary import Role
from sparklink.segments import Array

GIVEN_NAME_SHARE = 0.2
"""Well-known given names are a third or more of a column of given names, and under a tenth of one of surnames."""
PEOPLE_SHARE = 0.25
"""Initials and well-known given names are about half the words in a list of people, and few in a title."""
CATEGORY_CHANCE = 0.1
"""Values that are equal by chance more often than this are categories, not names."""
DESCRIPTION_WORDS = 20
"""Titles and names seldom reach half as many."""
BIRTH_YEARS = 25
"""Nine in ten birth dates of a population span more years than this, and those of most registers of events fewer."""
MIN_PAIRS = 20
"""A share of fewer pairs says nothing."""

_HINTS: dict[Role, str] = {
    "middle_name": r"middle|\bmname|\binitials?\b",
    "given_name": r"\b(first|given|fore|christian|nick) ?name|\b(first|given|gname|vorname|prenom|nombre|voornaam)\b",
    "surname": r"surname|\b(last|family|maiden) ?name|\b(last|lname|nachname|apellidos?|achternaam|cognome)\b",
    "sex": r"\b(sex[eo]?|gender|geschlecht|sesso|geslacht)\b",
    "birth_date": r"birth|born|geburt|geboorte|naissance|nacimiento|nasc|\b(age|alter|dob|yob|b[ymd])\b",
    "identifier": r"\b(ssn|nhs|nino|passport|isbn|doi|vat|ean)\b|\bsoc(ial)? sec|\b(national|tax|patient) (id|n)",
    "address": r"addr|street|\b(city|town|suburb|state|county|region|zip|post ?code|postal|house|plz|lat|lng|lon)\b",
    "thing_name": r"\b(title|company|firm|business|organi[sz]ation|product)\b",
    "description": r"descri|abstract|summary|\b(notes?|comments?)\b",
}
_WHERE = r"place|country|region|registration|reg\b|\b(geburts)?ort\b"
_JUST_NAME = r"^((name|naam|nom|nombre|nome) ?)+$"
_SEXES = r"^(m|f|w|v|male|female|man|woman|men|women|mann|frau|homme|femme)$"
_STREET = (
    r"^\d+\w?,? \pL|\b(st|street|rd|road|ave?|avenue|ln|lane|dr|drive|way|ct|court|place|blvd|crescent|close)\.?$"
    r"|(strasse|str\.?|straat|weg|gasse|gatan|vej)\b|^(rue|via|calle|rua|avenida) "
)
_DATE = r"^(\d{4}\D\d\d?\D\d\d?|\d\d?\D\d\d?\D\d{4}|(18|19|20)\d\d[01]\d[0-3]\d)$"


def infer_roles(columns: Sequence[Values]) -> list[Role]:
    """First the roles that a column shows alone, and then those that depend on what the others are."""
    roles: list[Role] = [column.role or _alone(column) for column in columns]

    def open_columns() -> list[int]:
        return [k for k, column in enumerate(columns) if roles[k] == "other" and not column.role]

    if not {"given_name", "full_name", "thing_name"} & set(roles):
        names = {k: columns[k] for k in open_columns() if _is_name(columns[k])}
        if (given := _unknown_given_name(names, columns, roles)) is not None:
            roles[given] = "given_name"
        elif names and not {"sex", "birth_date", "surname"} & set(roles):
            roles[max(names, key=lambda k: _fitness_as_name(names[k]))] = "thing_name"
        elif "surname" not in roles and (called := [k for k in names if re.search(_JUST_NAME, names[k].heading)]):
            roles[called[0]] = "full_name"
    if "thing_name" in roles:
        return roles
    if "birth_date" not in roles and (dated := [k for k in open_columns() if _spans_births(columns[k])]):
        roles[min(dated, key=lambda k: np.median(_years(columns[k])))] = "birth_date"
    for k in open_columns():
        if "birth_date" in roles and _is_day_or_month(columns[k]) and roles[max(k - 1, 0) : k + 3].count("birth_date"):
            roles[k] = "birth_date"
        elif "given_name" in roles and "surname" not in roles and _is_word(columns[k]):
            roles[k] = "surname"
    return roles


def _alone(column: Values) -> Role:
    hints = {role for role, pattern in _HINTS.items() if re.search(pattern, column.heading)}
    if part := next((part for part in column.input.parts if part not in ("whole", "year")), None):
        return "given_name" if part == "first" else "surname" if part == "last" else "middle_name"
    if column.share(_SEXES) > 0.9 or ("sex" in hints and column.distinct <= 6):
        return "sex"
    if "birth_date" in hints and (len(column.numbers) or column.share(r"\d") > 0.8) and column.distinct > 2:
        return "birth_date" if not re.search(_WHERE, column.heading) else "other"
    if column.words >= DESCRIPTION_WORDS or ("description" in hints and column.words > 3):
        return "description"
    if "identifier" in hints and column.share(r"\d") > 0.8:
        return "identifier"
    if column.share(_STREET) > 0.5 or ("address" in hints and "mail" not in column.heading):
        return "address"
    if "middle_name" in hints:
        return "middle_name"
    if column.share(r"\pL") < 0.8 or column.share(r"\pL.*\pL") < 0.5:
        return "other"
    if is_full_name(column) and not hints & {"given_name", "thing_name"}:
        return "full_name"
    if column.words <= 2 and "surname" in hints:
        return "surname"
    if column.words <= 2 and "thing_name" not in hints and not column.share("[@0-9]") > 0.5:
        is_known = column.given_name_share > GIVEN_NAME_SHARE and column.chance < CATEGORY_CHANCE
        return "given_name" if is_known or "given_name" in hints else "other"
    return "other"


def is_full_name(column: Values) -> bool:
    """Whether each value is one person's given name and surname. In any language, given names recur the more."""
    is_short = 2 <= column.words <= 4 and column.share(r"\S[ ,]+\S") > 0.8 and column.share(r"\d|(\S+ ){5}") < 0.1
    is_named = bool(re.search(r"full ?name|\b(person|customer|patient|contact) name", column.heading))
    is_pair = column.share(r"^\pL+( \pL+){1,2}$") > 0.85
    is_pair = is_pair and (column.first_words_recur or bool(re.search(_JUST_NAME, column.heading)))
    return is_short and (is_named or is_pair or column.given_name_share > GIVEN_NAME_SHARE)


def _is_name(column: Values) -> bool:
    """Whether it could be the name of a person or a thing."""
    is_varied = column.chance < CATEGORY_CHANCE or column.present.sum() < MIN_PAIRS
    return is_varied and column.share(r"\pL.*\pL") > 0.8 and column.share(r"@|://|^\S*\d\S*$") < 0.5


def _is_word(column: Values) -> bool:
    return _is_name(column) and column.words == 1 and column.share(r"\d") < 0.2


def _unknown_given_name(names: dict[int, Values], columns: Sequence[Values], roles: Sequence[Role]) -> int | None:
    """Among columns of single words, not well-known names: the one that tells the sex, or that homes share least."""
    words = {k: column for k, column in names.items() if _is_word(column)}
    if words and "sex" in roles:
        sex = columns[roles.index("sex")]
        tells = {k: sex.agreement_where(column) for k, column in words.items()}
        best = max(tells, key=lambda k: tells[k][0])
        if tells[best][1] >= MIN_PAIRS and tells[best][0] > (1 + sex.chance) / 2:
            return best
    if len(words) + roles.count("surname") < 2 or len(words) < len(names):
        return None
    homes = [column for k, column in enumerate(columns) if roles[k] == "address"]
    home = min(homes, key=lambda column: column.chance, default=None)
    if home is None:
        return min(words, default=None)
    return min(words, key=lambda k: words[k].agreement_where(home)[0], default=None)


def _fitness_as_name(column: Values) -> tuple[bool, bool, float]:
    """A thing's name is called so, or else is no list of people, is seldom missing, and seldom equals another."""
    is_named = bool(re.search(_HINTS["thing_name"] + "|" + _JUST_NAME, column.heading))
    has_words = column.share(r"\pL{4}")
    return is_named, column.people_share < PEOPLE_SHARE, column.present.mean() * has_words * (1 - column.chance**0.5)


def _years(column: Values) -> Array:
    """The years, if the values are dates or years."""
    if column.input.kind == "date":
        return 1970 + column.numbers / 365.25
    if column.share(_DATE) > 0.8:
        found = (re.search(r"^\d{4}|\d{4}$", text) for text in column.texts.to_pylist())
        return np.array([float(year.group()) for year in found if year])
    numbers = column.numbers
    return numbers if len(numbers) and np.mean((numbers >= 1500) & (numbers < 2100)) > 0.95 else np.zeros(0)


def _spans_births(column: Values) -> bool:
    years = _years(column)
    return bool(len(years)) and bool(np.ptp(np.quantile(years, [0.05, 0.95])) > BIRTH_YEARS)


def _is_day_or_month(column: Values) -> bool:
    """Whether the values are spread evenly from 1 to 12, or to 31."""
    numbers = column.numbers
    return bool(len(numbers)) and any(
        np.mean((numbers >= 1) & (numbers <= top)) > 0.95 and 0.8 < column.chance * top < 1.25 for top in (12, 31)
    )
