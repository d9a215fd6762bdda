"""Run a page's `python` blocks as one script, and check that it prints what the page says: printed.py PAGE.md.

A `print` has a comment whose values, up to any semicolon, are those that it prints. Without one, they are those of the
`text` block that follows its own.
"""

import builtins
import io
import math
import re
import sys
from pathlib import Path

VALUE = re.compile(r"(?<![\w.])(?:True|False|nan|-?\d+\.?\d*(?:e[-+]?\d+)?(?:/\d+(?![\d.]))?)")
# Whole numbers and fractions are exact, but for the error of the mesh. Other digits may differ between processors.
EXACT, LAST_DIGITS = 1e-4, 1e-5


def agrees(shown: str, printed: str) -> bool:
    if shown[0].isalpha() or printed[0].isalpha():
        return shown == printed
    top, _, bottom = shown.partition("/")
    value, (digits, _, power) = float(top) / float(bottom or 1), top.partition("e")
    rounded = 0.51 * 10.0 ** (int(power or 0) - len(digits.partition(".")[2]))
    allowed = rounded if "." in digits else EXACT * (abs(value) or 1)
    return math.isclose(float(printed), value, rel_tol=LAST_DIGITS, abs_tol=allowed)


def faults_in(page: str) -> list[str]:
    lines, script, claims = page.splitlines(), [""] * len(page.splitlines()), {}
    for block in re.finditer(r"^```python\n(.*?)^```\n?(?:\n```text\n(.*?)^```)?", page, re.M | re.S):
        first = page.count("\n", 0, block.start(1))
        for k in range(first, first + block[1].count("\n")):
            script[k] = lines[k]
            if re.search(r"\bprint\(", lines[k]):
                claims[k + 1] = lines[k].partition("  # ")[2].partition(";")[0] or block[2] or ""
    printed = {line: io.StringIO() for line in claims}

    def record(*values: object) -> None:
        builtins.print(*values, file=printed[sys._getframe(1).f_lineno])

    exec(compile("\n".join(script), "page", "exec"), {"__name__": "__main__", "print": record})
    faults = []
    for line, claim in claims.items():
        shown, found = VALUE.findall(claim), VALUE.findall(text := printed[line].getvalue())
        if not shown or len(shown) != len(found) or not all(map(agrees, shown, found)):
            faults.append(f"line {line} says {claim.strip()!r}, but it prints {text.strip()!r}")
    return faults


if __name__ == "__main__":
    sys.exit("\n".join(faults_in(Path(sys.argv[1]).read_text(encoding="utf-8"))) or 0)
