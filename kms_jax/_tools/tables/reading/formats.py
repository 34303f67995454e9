"""Recognises the files that hold no table we can read, so that they are refused by name."""

import re

_SAVE = "save the table as CSV or Parquet"
_BINARY = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file: save it as xlsx or CSV",
    b"%PDF": f"a PDF document: {_SAVE}",
    b"SQLite format 3": f"an SQLite database: {_SAVE}",
    b"\x89HDF": f"an HDF5 file: {_SAVE}",
    b"MATLAB ": f"a MATLAB file: {_SAVE}",
    b"$FL2": f"an SPSS file: {_SAVE}",
    b"<stata_dta>": f"a Stata file: {_SAVE}",
    b"RDX": f"an R workspace: {_SAVE}",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard: unpack it first",
}
# The blanks are never given back: each indented line would double the time that a mismatch takes.
_LINE = r"[^\n]*\n\s*+"
_SKIPPED = r"\s*(?:(?:#|--)[^\n]*\n\s*)*"
_TEXT = {
    "HTML": r"(?is)\s*(?:<!--.*?-->\s*)*<(?:!doctype html|html|table|div|head|body|style)\b",
    "XML": r"\s*<(?:\?xml|!--|!DOCTYPE|[A-Za-z][\w:.-]*(?:\s[^<>]*)?>\s*<)",
    "RTF": r"\{\\rtf",
    "LaTeX": rf"(?:{_LINE}){{0,20}}\\(?:documentclass|begin\{{)",
    "Matrix Market": r"%%MatrixMarket",
    "SQL": rf"(?i){_SKIPPED}(?:{_LINE}){{0,30}}?(?:create table|insert into) ",
    "Markdown": rf"(?:{_LINE}){{1,20}}?\|? *:?-{{2,}}:? *\|[-:| ]*\n",
    "a drawn table": rf"(?:{_LINE}){{0,3}}?(?:[-=]*\+[-=]{{2,}}[-=+]*\n|[┌╭┏╔])",
    "YAML": r"\s*(?:#[^\n]*\n\s*)*(?:%YAML|(?:---\n|[\w\"' ]+:\n\s*)*(?:- +[\w\"' ]+:(?: [^\n]*)?\n"
    r"|(?:[\w\"' ]+: [^\n,;\t]*\n\s*){3,}\Z|[\w\"' ]+:\n\s*(?:- |\w+: )))",
    "TOML or INI": rf"{_SKIPPED}\[+[A-Za-z][\w. -]*\]+\n\s*[\w.-]+ *=",
    "LIBSVM": rf"{_SKIPPED}[-+\d.,]+ +(?:qid:\d+ +)?\d+:[-+\d.eE]+(?: +\d+:[-+\d.eE]+)+ *\n",
    "a log of name=value pairs": r"(?:[^\n]*\b\w+=[^\s,;&]+[ ,;\t]+\w+=[^\n]*\n){3}",
    "FASTA": r">[^\n]*\n[A-Z*-]{10,}\n",
    "a Git LFS pointer": r"version https://git-lfs",
    "a script": rf"#!/|{_SKIPPED}(?:import \w[\w.]*(?: as \w+)?\n|from [\w.]+ import )",
}
# A format shows at its top, and the patterns above would be slow on a long text.
_HEAD_CHARACTERS = 4000


def refuse_other_binary(path: str, data: bytes) -> None:
    for start, described in _BINARY.items():
        if data.startswith(start) and (len(start) > 3 or 0 in data[:100]):
            raise ValueError(f"{path} is {described}.")
    if data[:1] == b"\x80" and data[1:2] in b"\x02\x03\x04\x05":
        raise ValueError(f"{path} is a pickle, which could run code: save it as .npy or CSV.")


def refuse_other_text(path: str, head: list[str]) -> None:
    """Commas and spaces split almost any text into something that passes for a table."""
    start = "".join(line[:400].rstrip() + "\n" for line in head[:40])[:_HEAD_CHARACTERS]
    for name, pattern in _TEXT.items():
        if re.match(pattern, start):
            raise ValueError(
                f"{path} looks like {name}, which kms-jax does not read: {_SAVE}. If it is "
                "delimited text, pass --delimiter."
            )
