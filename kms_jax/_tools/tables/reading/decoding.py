"""Turns a text file's bytes into UTF-8."""

import codecs
import itertools
import re

# Western text has accents here and there. Other scripts have runs of such bytes, or bytes that its
# code page lacks.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]")
_WINDOWS = ["cp1252", "cp1251", "cp1250", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "cp949"]
_PAGES = [*_WINDOWS, "gb18030", "big5", "koi8_r"]
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]


def check_encoding(name: str) -> str:
    try:
        return codecs.lookup(name).name
    except LookupError:
        raise ValueError(f"--encoding: there is no encoding {name!r}.") from None


def _guess(data: bytes, is_wide: bool) -> str | None:
    import charset_normalizer

    # Digits say nothing of a code page, and would drown the cells that do.
    cells = (own[0] for own in re.finditer(rb"[^,;\t\r\n]+", data) if not own[0].isascii())
    sample = data[:4096] if is_wide else b"\n".join(itertools.islice(cells, 2000))
    if not (is_wide or _NOT_WESTERN.search(sample)):
        return "cp1252"
    found = charset_normalizer.from_bytes(sample, cp_isolation=_WIDE if is_wide else _PAGES).best()
    return found.encoding if found else None


def as_utf8(path: str, data: bytes, named: str | None) -> tuple[bytes, str | None]:
    """With it comes the code page, if that is a guess. Unicode text needs no `named` one."""
    is_wide = 0 in data[:4096].rstrip(b"\0")
    try:
        if not is_wide and (data.isascii() or data.decode()):
            return data, None
    except UnicodeDecodeError as error:
        letters = re.findall(r"[^\x00-\x7f]", data[: 2**20].decode(errors="replace"))
        if not named and (letters[:1] == ["\ufeff"] or 4 * letters.count("\ufffd") < len(letters)):
            row = data.count(b"\n", 0, error.start) + 1
            raise ValueError(
                f"{path}, row {row}: a damaged character in UTF-8. Mend it, or pass --encoding."
            ) from None
    if not (encoding := _guess(data, is_wide) if is_wide or not named else named):
        raise ValueError(
            f"{path} is not text in a known --encoding, nor a format that kms-jax reads."
        )
    try:
        text = data.decode(encoding := check_encoding(encoding))
    except UnicodeError as error:
        raise ValueError(f"{path} is not {encoding} ({error}): pass --encoding.") from None
    return text.encode(), None if is_wide or named else encoding
