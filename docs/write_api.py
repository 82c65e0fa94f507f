"""Writes api.md from the source's signatures and docstrings: `python docs/write_api.py`.

It reads the source and imports nothing, since only the source has the docstrings of attributes.
"""

import ast
import inspect
import re
import textwrap
from collections.abc import Iterator
from functools import cache
from itertools import pairwise
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PAGE = ROOT / "docs" / "api.md"
CORE = ("geoloc_core", "geoloc_core.signals", "geoloc_core.testing", "geoloc_core.numerics")
WIDTH = 100
PREFACE = """# API reference

These are the public names; all others may change. `python docs/write_api.py` writes this page
from the docstrings, so edit those."""


def reference() -> str:
    packages = [*CORE, *sorted(p.parent.name for p in ROOT.glob("plugins/*/*/__init__.py"))]
    index = ["| package | names |", "|---|---|"]
    sections = []
    for package in packages:
        names = sorted(ast.literal_eval(definition(package, "__all__")[0].value), key=str.lower)
        links = ", ".join(f"[`{name}`](#{_anchor(package, name)})" for name in names)
        index.append(f"| `{package}` | {links} |")
        sections += [f"## {package}", prose(ast.get_docstring(module(package)))]
        for name in names:
            sections += [f"### {package}.{name}", *entry(*definition(package, name))]
    return "\n\n".join(filter(None, [PREFACE, "\n".join(index), *sections])) + "\n"


@cache
def module(name: str) -> ast.Module:
    path = name.replace(".", "/")
    places = (f"{top}{path}{end}" for top in ("", "plugins/*/") for end in (".py", "/__init__.py"))
    return ast.parse(next(file for place in places for file in ROOT.glob(place)).read_text("utf-8"))


def definition(home: str, name: str) -> tuple[ast.stmt, str]:
    """The statement that defines a name, wherever it was imported from, and its docstring."""
    for found, node, doc in members(module(home).body):
        if found == name:
            return node, doc
    for node in ast.walk(module(home)):
        for alias in node.names if isinstance(node, ast.ImportFrom) else ():
            if (alias.asname or alias.name) == name:
                return definition(node.module, alias.name)
    raise LookupError(f"{home} has no {name}")


def members(body: list[ast.stmt]) -> Iterator[tuple[str, ast.stmt, str]]:
    """What a block defines. An assignment's docstring is the string that follows it."""
    for node, after in pairwise([*body, None]):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name, node, ast.get_docstring(node) or ""
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            text = getattr(after.value, "value", "") if isinstance(after, ast.Expr) else ""
            doc = inspect.cleandoc(text) if isinstance(text, str) else ""
            yield _target(node), node, _option_doc(node) or doc


def entry(node: ast.stmt, doc: str) -> list[str]:
    if isinstance(node, ast.FunctionDef):
        return [_code("def", *signature(node)), prose(doc)]
    if not isinstance(node, ast.ClassDef):
        return [_code(ast.unparse(node)), prose(doc)]
    bases = f"({', '.join(map(ast.unparse, node.bases))})" if node.bases else ""
    lines = [
        f"- `{_member(name, member)}`" + (f": {prose(text, indent='  ')}" if text else "")
        for name, member, text in _class_members(node)
    ]
    return [_code(f"class {node.name}{bases}"), prose(doc), "\n".join(lines)]


def signature(function: ast.FunctionDef) -> list[str]:
    """In pieces, between which a line may break."""
    given = function.args
    positional = [*given.posonlyargs, *given.args]
    defaults = [None] * (len(positional) - len(given.defaults)) + given.defaults
    parts = [_parameter(*pair) for pair in zip(positional, defaults, strict=True)]
    if given.vararg or given.kwonlyargs:
        parts.append("*" + (_parameter(given.vararg) if given.vararg else ""))
    parts += [_parameter(*pair) for pair in zip(given.kwonlyargs, given.kw_defaults, strict=True)]
    parts += ["**" + _parameter(given.kwarg)] if given.kwarg else []
    listed = ",\n".join(part for part in parts if part not in ("self", "cls"))
    result = f" -> {_annotation(function.returns)}" if function.returns else ""
    return f"{function.name}({listed}){result}".split("\n")


def prose(doc: str | None, indent: str = "") -> str:
    """A docstring as Markdown: `Args:` becomes a list, and indented lines stay code."""
    text, _, arguments = (doc or "").partition("\n\nArgs:\n")
    # Python takes the indent off an example that is all there is below the summary.
    text = re.sub(r"^def .*(\n    .*)+", lambda m: textwrap.indent(m[0], "    "), text, flags=re.M)
    items = re.split(r"^    (?=\S)", arguments, flags=re.MULTILINE)[1:]
    listed = [re.sub(r"^([*\w]+):", r"- `\1`:", " ".join(item.split())) for item in items]
    whole = "\n\n".join(filter(None, [text, "\n".join(listed)]))
    return textwrap.indent(whole, indent).lstrip()


def _class_members(node: ast.ClassDef) -> Iterator[tuple[str, ast.stmt, str]]:
    for name, member, doc in members(node.body):
        if name == "__init__" or not name.startswith("_"):
            yield name, member, doc
        if name == "__init__":
            for target, attribute, text in members(member.body):
                if re.fullmatch(r"self\.[a-z]\w*", target):
                    yield target.removeprefix("self."), attribute, text


def _member(name: str, node: ast.stmt) -> str:
    if isinstance(node, ast.FunctionDef):
        if not any("property" in ast.unparse(decorator) for decorator in node.decorator_list):
            return " ".join(signature(node))
        return f"{name}: {_annotation(node.returns)}"
    if _target(node) != name:  # It is set in `__init__`.
        return name
    kind = f": {ast.unparse(node.annotation)}" if isinstance(node, ast.AnnAssign) else ""
    default = node.value.args[0] if _option_doc(node) else node.value
    if default is None or re.match(r"(attrs\.)?(field|Factory)\(", ast.unparse(default)):
        return name + kind
    return f"{name}{kind} = {ast.unparse(default)}"


def _target(node: ast.stmt) -> str:
    return ast.unparse(node.target if isinstance(node, ast.AnnAssign) else node.targets[0])


def _option_doc(node: ast.stmt) -> str:
    is_option = isinstance(node.value, ast.Call) and ast.unparse(node.value.func) == "option"
    return ast.literal_eval(node.value.args[1]) if is_option else ""


def _parameter(argument: ast.arg, default: ast.expr | None = None) -> str:
    kind = f": {_annotation(argument.annotation)}" if argument.annotation else ""
    return argument.arg + kind + (f" = {ast.unparse(default)}" if default else "")


def _annotation(node: ast.expr) -> str:
    """A forward reference needs no quotes here."""
    return str(node.value) if isinstance(node, ast.Constant) else ast.unparse(node)


def _code(first: str, *pieces: str) -> str:
    lines = [first]
    for piece in pieces:
        if len(lines[-1]) + len(piece) < WIDTH:
            lines[-1] += f" {piece}"
        else:
            lines.append(f"    {piece}")
    return "\n".join(["```text", *lines, "```"])


def _anchor(package: str, name: str) -> str:
    return (package + name).replace(".", "").lower()


if __name__ == "__main__":
    PAGE.write_text(reference(), "utf-8")
