"""A command's output files: checked before the work, and written together after it."""

from collections.abc import Callable, Iterable
from typing import Any

PICTURES = (".png", ".svg", ".pdf")


class Outputs:
    def __init__(self, *inputs: object) -> None:
        self._taken = list(inputs)
        self._planned: dict[str, tuple[str, Callable[[Any, str], Any]]] = {}

    def plan(
        self, path: str | None, extensions: Iterable[str], make: Callable[[Any, str], Any]
    ) -> None:
        """`make` turns the result and the extension into text or a figure. No path, no file."""
        from geoloc_core.io.atomic_write import check_target

        if path is not None:
            self._planned[path] = check_target(path, extensions, self._taken), make
            self._taken.append(path)

    def write(self, result: Any) -> None:
        from geoloc_core.io.atomic_write import write_files

        contents: dict[Any, str | bytes] = {}
        for path, (extension, make) in self._planned.items():
            contents[path] = content = make(result, extension)
            if not isinstance(content, str):
                from geoloc_core.display.style import picture_bytes

                contents[path] = picture_bytes(content, extension)
        write_files(contents)
