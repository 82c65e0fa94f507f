"""Running the code blocks of a Markdown page, in the current folder."""

import re
import shlex
import sys
import types
from pathlib import Path

BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def failed_commands(page, geoloc, monkeypatch):
    """The `sh` lines that did not succeed. A `python` block that fails raises."""
    module = types.ModuleType("manual")
    monkeypatch.setitem(sys.modules, "manual", module)
    failed = []
    for language, code in BLOCK.findall(page.read_text()):
        if language in ("csv", "toml"):
            title, _, content = code.partition("\n")
            Path(title.removeprefix("# ")).write_text(content)
        elif language == "python":
            exec(code, vars(module))
        elif language == "sh":
            for line in code.replace("\\\n", "").splitlines():
                program, *arguments = shlex.split(line)
                run = geoloc(*arguments)
                if (program, run.code) != ("geoloc", 0):
                    failed.append((line, run.err))
    return failed
