"""Units of values and of activity, in the spellings of each format."""

BECQUERELS = {
    "bq": 1.0,
    "kbq": 1e3,
    "mbq": 1e6,
    "gbq": 1e9,
    "nci": 37.0,
    "uci": 37e3,
    "mci": 37e6,
    "ci": 37e9,
}
DICOM_UNITS = {
    "BQML": "Bq/ml",
    "GML": "g/ml",
    "CM2ML": "cm2/ml",
    "CNTS": "counts",
    "CPS": "counts/s",
    "PROPCNTS": "proportional to counts",
    "PROPCPS": "proportional to counts/s",
    "1CM": "1/cm",
    "NONE": None,
}
_SPELLINGS = {
    **{code.lower(): name for code, name in DICOM_UNITS.items()},
    **{name.lower(): name for name in ("Bq/ml", "kBq/ml", "g/ml", "cm2/ml", "1/cm", "1/mm", "HU")},
    **dict.fromkeys(("suv", "suvbw"), "g/ml"),
    **dict.fromkeys(("", "unknown", "n/a"), None),
}
_MILLILITRE = ("ml", "cc", "ccm", "cm3", "cm^3", "cm\N{SUPERSCRIPT THREE}")


def unit_name(text: str) -> str | None:
    """Our spelling of a unit: "Bq/ml" for "BQML" or "Bq/cc". One that is not known stays as it is."""
    return _SPELLINGS.get(_plain(text), text.strip())


def becquerels(unit: str) -> float | None:
    """How many Bq a unit of activity is, such as "MBq" or "mCi"."""
    return BECQUERELS.get(_plain(unit))


def becquerels_per_ml(unit: str | None) -> float | None:
    """How many Bq/ml a unit of concentration is: 1000 for "kBq/cc"."""
    activity, _, per = _plain(unit_name(unit or "") or "").partition("/")
    return becquerels(activity) if per == "ml" else None


def _plain(unit: str) -> str:
    letters = "".join(unit.lower().split()).replace("\N{MICRO SIGN}", "u").replace("\u03bc", "u")
    activity, _, per = letters.partition("/")
    return f"{activity}/ml" if per in _MILLILITRE else letters
