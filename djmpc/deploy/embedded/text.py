"""Pieces of C source: templates, names, comments and constants."""

import re
from collections.abc import Mapping
from pathlib import Path
from string import Template
from typing import Any, NamedTuple

import numpy as np

from djmpc.solvers.kernel.build import SOURCES

Arrays = Mapping[str, np.ndarray]

_TEMPLATES = Path(__file__).parent / "templates"
_TYPES = {"float64": "double", "float32": "float", "int32": "int32_t", "int8": "signed char"}
_NUMBERS_A_LINE = 4
_KEYWORDS = """
    alignas alignof and and_eq asm auto bitand bitor bool break case catch char char8_t char16_t
    char32_t class co_await co_return co_yield compl concept const const_cast consteval constexpr
    constinit continue decltype default delete do double dynamic_cast else enum explicit export
    extern false float for friend goto if inline int long main mutable namespace new noexcept not
    not_eq nullptr operator or or_eq private protected public register reinterpret_cast requires
    restrict return short signed sizeof static static_assert static_cast struct switch template this
    thread_local throw true try typedef typeid typename typeof typeof_unqual union unsigned using
    virtual void volatile wchar_t while xor xor_eq
"""
_DEFINITIONS = (
    r"^(?:static|INLINED|RARE) [^=(;\n]*?(\w+)(?:\(|\[| =)",
    r"^} (\w+);",
    r"^typedef \w+ (\w+)",
)
"""Of functions and tables, of structs, and of other types."""


class Sources(NamedTuple):
    """A C file and its header, with the memory that they take."""

    source: str
    header: str
    constant_bytes: int
    state_bytes: int


def filled(template: str, name: str, **values: Any) -> str:
    """Return a template for the controller of this name."""
    source = Template((_TEMPLATES / template).read_text("utf-8"))
    return source.substitute(name=name, NAME=name.upper(), **values)


def kernel_source(*files: str) -> str:
    """Return headers of the kernel after all that they include, without includes and guards."""
    texts: dict[str, str] = {}

    def visit(header: str) -> None:
        text = (SOURCES / header).read_text("utf-8")
        for included in re.findall(r'^#include "(.+)"', text, re.MULTILINE):
            visit(included)
        text = re.sub(
            r"^#(include .*|(ifndef|define) DJMPC_\w+_H)\n+", "", text, flags=re.MULTILINE
        )
        texts.setdefault(header, text.removesuffix("#endif\n"))

    for file in files:
        visit(file)
    return "".join(texts.values())


def check_name(name: str) -> None:
    """Refuse a name that C or C++ would."""
    is_word = isinstance(name, str) and re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII)
    if not is_word or name in _KEYWORDS.split():
        raise ValueError(
            f"The name {name!r} is no C identifier, or is a keyword of C or C++. Give a name of "
            "letters, digits and underscores that begins with a letter."
        )


def private_prefix(name: str) -> str:
    """Return what the private names of a controller begin with."""
    return f"djmpc_{name}_"


def private_names(code: str) -> list[str]:
    """Return the functions, tables, types and constants that the code keeps to itself."""
    names = [found for pattern in _DEFINITIONS for found in re.findall(pattern, code, re.MULTILINE)]
    for members in re.findall(r"^enum {(.*?)}", code, re.MULTILINE | re.DOTALL):
        names += re.findall(r"(?:^|,)\s*(\w+)", members)
    return list(dict.fromkeys(names))


def kept_private(code: str, name: str) -> str:
    """Return the code between macros that let it share a file with any other."""
    names = private_names(code)
    macros = dict.fromkeys(re.findall(r"^#define (\w+)", code, re.MULTILINE))
    lines = [
        "/* These names carry the controller's, so that several may be included in one file. */",
        *(f"#define {each} {private_prefix(name)}{each}" for each in names),
        "",
        code,
        *(f"#undef {each}" for each in [*names, *macros]),
    ]
    return "\n".join(lines) + "\n"


def quoted(text: str) -> str:
    """Return a user's text so that it stays inside a comment: no line, comment or trigraph ends."""
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return '"' + re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", printable) + '"'


def type_of(dtype: Any) -> str:
    """Return C's name of a NumPy type."""
    return _TYPES[np.dtype(dtype).name]


def constants(**values: int) -> str:
    """Return integers, with their names in capitals."""
    members = ",\n".join(f"    {key.upper()} = {int(value)}" for key, value in values.items())
    return f"enum {{\n{members}\n}};\n"


def tables(arrays: Arrays) -> str:
    """Return flat constant arrays. C has no empty ones, so those get an entry."""
    lines = []
    for key, array in arrays.items():
        entries = array.ravel() if array.size else np.zeros(1, array.dtype)
        lines.append(f"static const {type_of(array.dtype)} table_{key}[] = {_braced(entries)};\n")
    return "".join(lines)


def structs(arrays: Arrays) -> str:
    """Return constant structs. A key is the type, and the entries are its members in order."""
    lines = (
        f"static const {key} table_{key} = {_braced(array)};\n" for key, array in arrays.items()
    )
    return "".join(lines)


def members(layout: np.dtype) -> str:
    """Return the members of a struct."""
    lines = []
    for key in layout.names or ():
        dimensions = "".join(f"[{length}]" for length in layout[key].shape)
        lines.append(f"    {type_of(layout[key].base)} {key}{dimensions};")
    return "\n".join(lines)


def size_of(arrays: Arrays) -> int:
    """Return the bytes that `tables` or `structs` take."""
    return sum(max(array.nbytes, array.itemsize) for array in arrays.values())


def _braced(entries: np.ndarray) -> str:
    numbers = [_literal(entry) for entry in entries]
    starts = range(0, len(numbers), _NUMBERS_A_LINE)
    lines = [", ".join(numbers[start : start + _NUMBERS_A_LINE]) for start in starts]
    return "{" + ",\n    ".join(lines) + "}"


def _literal(value: np.generic) -> str:
    """Return the shortest digits that give back the very same number."""
    digits = str(value)
    if digits in ("inf", "-inf", "nan"):
        return digits.replace("inf", "INFINITY").replace("nan", "NAN")
    return f"{digits}f" if value.dtype == np.float32 else digits
