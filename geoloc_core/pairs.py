"""KEY=VALUE text."""

from geoloc_core.errors import InputError


def parse_pairs(pairs: list[str] | None, flag: str) -> dict[str, str]:
    parsed = {}
    for pair in pairs or ():
        key, equals, value = pair.partition("=")
        if not (key.strip() and equals and value.strip()):
            raise InputError(f"{flag} takes KEY=VALUE, not {pair!r}.")
        parsed[key.strip()] = value.strip()
    return parsed
