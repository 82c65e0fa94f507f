"""Running a list of checks, and the checks that suit any plugin."""

import pickle
from collections.abc import Callable, Iterable
from typing import Any


class CheckFailed(AssertionError):
    """`failures` maps the name of each check that failed to the reason."""

    def __init__(self, subject: str, failures: dict[str, str]) -> None:
        super().__init__("\n  ".join([f"{subject} failed:", *map(": ".join, failures.items())]))
        self.failures = failures


def instance_of(item: Any) -> Any:
    return item() if isinstance(item, type) else item


def expect(holds: Any, complaint: str) -> None:
    """Unlike `assert`, this also works under `python -O`."""
    if not holds:
        raise AssertionError(complaint)


def run_checks(
    subject: Any, checks: Iterable[Callable[..., None]], *arguments: Any, skip: Iterable[str] = ()
) -> None:
    failures = {}
    for check in (named, pickling, *checks):
        try:
            if check.__name__ not in skip:
                check(subject, *arguments)
        except Exception as error:
            kind = "" if type(error) is AssertionError else f"raised {type(error).__name__}: "
            failures[check.__name__] = f"{kind}{error}"
    if failures:
        raise CheckFailed(type(subject).__name__, failures)


def named(subject: Any, *_: Any) -> None:
    name = getattr(subject, "name", None)
    expect(
        isinstance(name, str) and name and name == name.strip().lower(), "set `name`, in lower case"
    )


def pickling(subject: Any, *_: Any) -> None:
    """Workers get their copy by pickle."""
    expect(
        type(pickle.loads(pickle.dumps(subject))) is type(subject), "it unpickles as another type"
    )
