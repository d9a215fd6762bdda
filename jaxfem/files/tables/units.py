"""The units in columns' names. They are compared, so that a deviation gets the unit of its value."""

import re

PREFIXES = {"G": 1e9, "M": 1e6, "k": 1e3, "h": 1e2, "d": 0.1, "c": 1e-2, "m": 1e-3, "µ": 1e-6, "μ": 1e-6, "u": 1e-6}
PREFIXES |= {"n": 1e-9, "p": 1e-12, "": 1.0}
SI = ("m", "K", "Pa", "V", "A", "W", "N", "J", "S", "g", "s", "Hz", "mol", "L", "Ω", "Ohm", "ohm")
# Each spelling's SI unit and its size. A deviation is a difference, so degrees Celsius are kelvins.
UNITS = {prefix + unit: (unit, factor) for prefix, factor in PREFIXES.items() for unit in SI}
SPELLED = {
    spelling: size
    for spellings, size in {
        "°c ºc ℃ c degc celsius kelvin k": ("K", 1.0),
        "°f ºf ℉ f degf fahrenheit": ("K", 5 / 9),
        "millikelvin": ("K", 1e-3),
        "metre meter": ("m", 1.0),
        "centimetre centimeter": ("m", 1e-2),
        "millimetre millimeter": ("m", 1e-3),
        "kilometre kilometer": ("m", 1e3),
        "micrometre micrometer micron": ("m", 1e-6),
        "in inch inches": ("m", 0.0254),
        "ft foot feet": ("m", 0.3048),
        "pascal": ("Pa", 1.0),
        "bar": ("Pa", 1e5),
        "mbar millibar": ("Pa", 1e2),
        "psi": ("Pa", 6894.757293168),
        "volt": ("V", 1.0),
        "millivolt": ("V", 1e-3),
        "sec second": ("s", 1.0),
        "min minute": ("s", 60.0),
        "h hr hour": ("s", 3600.0),
        "d day": ("s", 86_400.0),
        "% pct percent": ("share", 1e-2),
        "‰": ("share", 1e-3),
        "ppm": ("share", 1e-6),
        "rel relative": ("share", 1.0),
    }.items()
    for spelling in spellings.split()
}
# What people put in brackets that is no unit.
REMARK = re.compile(
    r"[a-z]{5,}|.*[A-Za-z][a-z]{2,} .*|mean|avg|abs|raw|est|-|1 ?(σ|sigma|sd)|a\.?u\.?|-?[\d.,]+( ?[cm]?m)?"
)


def size_of(unit: str) -> tuple[str, float] | None:
    """The SI unit and the factor to it. Only the first factor of a unit such as mW/m2 is looked at."""
    first, rest = re.split(r"(?=[/·*]|$)", unit.replace(" ", ""), maxsplit=1)
    spelled = first.lower().replace("degrees", "deg").replace("deg.", "deg")
    size = UNITS.get(first) or SPELLED.get(spelled) or SPELLED.get(spelled.removesuffix("s") * (len(spelled) > 3))
    return size and (size[0] + re.sub(r"l\b", "L", rest), size[1])


def is_unit(text: str) -> bool:
    return size_of(text) is not None


def stated(unit: str) -> bool:
    return is_unit(unit) or bool(unit) and not REMARK.fullmatch(unit)


def conversion(unit: str, to: str) -> float | None:
    """The factor, or None if we know of none. A column with no unit has the other's."""
    if not (stated(unit) and stated(to)) or unit == to:
        return 1.0
    own, other = size_of(unit), size_of(to)
    return own[1] / other[1] if own and other and own[0] == other[0] else None
