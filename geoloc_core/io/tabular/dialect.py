"""What a file cannot say about itself, and the user's flags do."""

import codecs
from collections.abc import Mapping

from attrs import Factory, frozen

from geoloc_core.base.errors import InputError


@frozen(kw_only=True)
class Dialect:
    columns: Mapping[str, str] = Factory(dict)
    units: Mapping[str, str] = Factory(dict)
    """By our name for a column, or by its header."""

    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheet: str | None = None
    """A sheet's name; or for several workbooks, names with commas between them."""
    borrowed: bool = False
    """The flags were given for other tables, so this one need not have what they name."""

    def __attrs_post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"The decimal mark is . or , and not {self.decimal!r}.")
        if self.date_order not in (None, "dmy", "mdy"):
            raise InputError(f"--date-order is dmy or mdy, not {self.date_order!r}.")
        try:
            codecs.lookup(self.encoding or "utf-8")
        except (LookupError, ValueError):
            raise InputError(
                f"{self.encoding!r} is not a text encoding. Try utf-8 or cp1252."
            ) from None

    def shared(self) -> "Dialect":
        """What holds for any table of the run, even one that geoloc wrote."""
        return Dialect(date_order=self.date_order, borrowed=True)
