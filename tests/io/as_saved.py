"""The ways in which the same text reaches us. Each takes the text and its comment sign, and gives bytes."""

AS_SAVED = {
    "clean": lambda text, _: text.encode(),
    "byte-order mark": lambda text, _: text.encode("utf-8-sig"),
    "crlf": lambda text, _: text.replace("\n", "\r\n").encode(),
    "cr": lambda text, _: text.replace("\n", "\r").encode(),
    "windows code page": lambda text, sign: f"{sign} café\n{text}".encode("cp1252"),
    "comments and blank lines": lambda text, sign: f"\n{text}".replace("\n", f" \n\n{sign} a note\n").encode(),
    "no last newline": lambda text, _: text.rstrip("\n").encode(),
}
