"""Text in mesh files, whatever an editor or an operating system has made of it."""

import codecs


def plain_text(data: bytes) -> bytes:
    """A text file without the encoding and the line ends that an editor has given it."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16", errors="replace").encode()
    data = data.removeprefix(codecs.BOM_UTF8)
    return data if b"\n" in data else data.replace(b"\r", b"\n")


def decoded(data: bytes) -> str:
    """Names in UTF-8, or else in the code page of Western Windows."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def c_string(data: bytes) -> str:
    """A name in a field of fixed width."""
    return decoded(data.partition(b"\0")[0]).strip()
