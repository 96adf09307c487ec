"""Writes phone numbers in the form E.164, and adds their country."""

from dataclasses import dataclass

import airlock
import phonenumbers


@dataclass
class Config:
    column: str
    region: str
    """The country of numbers that name none, such as GB."""


@airlock.rows(
    config=Config,
    reads=lambda config: {config.column: "string"},
    makes=lambda config: {config.column: "string", "country": "string"},
)
def normalize(row: airlock.Row, config: Config) -> airlock.Row:
    if config.region not in phonenumbers.SUPPORTED_REGIONS:
        raise airlock.Error(f"there is no region {config.region!r}; use a code such as GB or US")
    text = row[config.column]
    if text is None:
        return {config.column: None, "country": None}
    try:
        number = phonenumbers.parse(text, config.region)
    except phonenumbers.NumberParseException as error:
        raise airlock.Reject(f"{text!r} is no phone number") from error
    if not phonenumbers.is_valid_number(number):
        raise airlock.Reject(f"{text!r} is not in its country's numbering plan")
    return {
        config.column: phonenumbers.format_number(number, phonenumbers.PhoneNumberFormat.E164),
        "country": phonenumbers.region_code_for_number(number),
    }
