"""Estimator options: declared once with their documentation, set from Python or from text."""

import math
from collections.abc import Mapping
from typing import Any, TypeVar, get_args

import attrs

from geoloc_core.base.errors import InputError, suggest

T = TypeVar("T")
_BOOLEANS = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(
    ("false", "no", "off", "0"), False
)


def option(
    default: Any,
    doc: str,
    *,
    above: float = -math.inf,
    below: float = math.inf,
    choices: tuple[str, ...] = (),
) -> Any:
    """An attrs field that `--set` can change and `geoloc plugins` lists. Bounds are exclusive."""

    def validate(_: object, field: "attrs.Attribute[Any]", value: Any) -> None:
        if choices and value not in choices:
            raise InputError(f"{field.name} must be one of {', '.join(choices)}, not {value!r}.")
        if isinstance(value, int | float) and not above < value < below:
            span = f"above {above:g}" + (f" and below {below:g}" if below < math.inf else "")
            raise InputError(f"{field.name} must be {span}, not {value!r}.")

    return attrs.field(default=default, validator=validate, metadata={"doc": doc})


def declared_options(cls: type) -> dict[str, "attrs.Attribute[Any]"]:
    return attrs.fields_dict(attrs.resolve_types(cls)) if attrs.has(cls) else {}


def summary_of(item: object) -> str:
    """The first line of a docstring."""
    return (item.__doc__ or "").strip().partition("\n")[0]


def configure(cls: type[T], settings: Mapping[str, Any]) -> T:
    """An instance with these options, whose values may be text."""
    fields = declared_options(cls)
    values = {}
    for typed_key, value in settings.items():
        key = typed_key.replace("-", "_")
        if key not in fields:
            owner = getattr(cls, "name", cls.__name__)
            raise InputError(f"{owner} has no option {typed_key!r}. {suggest(key, fields)}")
        values[key] = _convert(key, value, fields[key].type)
    return cls(**values)


def _convert(key: str, value: Any, annotation: Any) -> Any:
    kinds = get_args(annotation) or (annotation,)
    text = str(value).strip().lower()
    if type(None) in kinds and text == "none":
        return None
    try:
        if bool in kinds:
            return _BOOLEANS[text]
        return float(text) if float in kinds else int(text) if int in kinds else value
    except (KeyError, ValueError):
        wanted = "true or false" if bool in kinds else "a " + "whole " * (int in kinds) + "number"
        raise InputError(f"The option {key} takes {wanted}, not {value!r}.") from None


def parse_pairs(pairs: list[str] | None, flag: str) -> dict[str, str]:
    parsed = {}
    for pair in pairs or ():
        key, equals, value = pair.partition("=")
        if not (key.strip() and equals and value.strip()):
            raise InputError(f"{flag} takes KEY=VALUE, not {pair!r}.")
        parsed[key.strip()] = value.strip()
    return parsed
