"""The new names in the page's expressions, each of which becomes a slider."""

import re
from collections.abc import Collection, Iterable

from jaxfem.base.messages import Message, about
from jaxfem.base.warn import warn
from jaxfem.cli.app.form import mistake
from jaxfem.cli.formulas import FUNCTIONS
from jaxfem.cli.tokens import tokenize
from jaxfem.cli.values import RESERVED, split_list, split_name

MAX_SLIDERS = 20
# Those that can be a factor, the longest first.
WORDS = "|".join(sorted([*FUNCTIONS, "pi", "π"], key=len, reverse=True))
REFUSED = {
    "u": "u cannot stand here, since the page solves linear problems. A term such as 2u belongs in q.",
    "t": "t is the time. Tick “in time” in the equation, or choose another name.",
}


def slider_names(boxes: Iterable[tuple[str, str]], variables: str) -> list[str]:
    """From pairs of a field and its text. `variables` has the coordinates, and t in time."""
    names: dict[str, None] = {}
    for field, text in boxes:
        for part in split_list(text):
            with about(field):
                tokens = tokenize((split_name(part)[1] or part).strip())
            for token, following in zip(tokens, tokens[1:]):
                if token.kind == "name" and following.text != "(" and token.text not in (*RESERVED, *variables):
                    _check(token.text, field, variables)
                    names[token.text] = None
        if len(names) > MAX_SLIDERS:
            raise mistake(field, f"the page has room for {MAX_SLIDERS} sliders. Use fewer names.")
    return list(names)


def _check(name: str, field: str, variables: Collection[str]) -> None:
    """Mathematics that lacks its spaces must not pass for a name."""
    axis = f"[{''.join(variables)}]"
    if name in REFUSED:
        raise mistake(field, REFUSED[name])
    if len(name) < 20 and re.fullmatch(rf"({WORDS}|{axis})*{axis}", name):
        apart = "*".join(re.findall(rf"{WORDS}|.", name))
        meant = re.sub(rf"\b({'|'.join(FUNCTIONS)})\*(.*)", r"\1(\2)", apart)
        raise mistake(field, f"{name!r} would be one new name. Did you mean {meant}?")
    if re.fullmatch(rf".{axis}", name):
        warn(Message(f"{name!r} is one name, with its own slider. For a product, write {' '.join(name)}.", field))
    elif name.lower() in (*"xyz", "pi") and name.lower() in (*variables, "pi"):
        warn(Message(f"{name!r} is a new name, with its own slider. Did you mean {name.lower()}?", field))
