"""What the name of a column says that it holds."""

import re
from typing import NamedTuple

from jaxfem.files.tables.units import is_unit, stated

VALUE, STD, TIME, DATE = "value", "std", "t", "date"
# A coordinate that does not say which axis it is, a number of the row or the sensor, and something that is measured.
PLACE, INDEX, QUANTITY = "place", "index", "quantity"
NAMES = {
    name: meaning
    for meaning, names in {
        "x": "x position pos xcoordinate xcoord xposition xpos easting points0",
        "y": "y ycoordinate ycoord yposition ypos northing points1",
        "z": "z zcoordinate zcoord zposition zpos points2",
        VALUE: "u value values measured measurement observed data",
        STD: "std sigma σ sd stdev stddev standarddeviation uncertainty error err noise ustd",
        TIME: "time timestamp datetime clock clocktime elapsed elapsedtime timeelapsed timeofday timeutc localtime",
        DATE: "date",
        PLACE: "xvalue",
        INDEX: "index idx id no nr number row sensor station unnamed0 record sample",
    }.items()
    for name in names.split()
}
# The words that give a longer name its meaning, in the order of precedence.
WORDS = {
    STD: "std sigma σ sd stdev stddev deviation uncertainty unc error err stderr sem noise ±",
    INDEX: "index id no nr number",
    QUANTITY: "temperature temp head pressure voltage potential concentration conc displacement drawdown reading mean",
    PLACE: "distance dist depth radius r height elevation location position pos chainage",
}
# Words that may stand beside a deviation's without saying of what it is the deviation.
FILLERS = "standard st dev of the in u value measurement measured abs absolute rel relative estimated 1 bar"
GENERAL = {*WORDS[STD].split(), *FILLERS.split()}


class Name(NamedTuple):
    """`label` is as written, and `bare` lacks the unit. `top` is the first row of a label that has several."""

    label: str
    bare: str = ""
    unit: str = ""
    top: str = ""

    @property
    def words(self) -> list[str]:
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", self.bare.replace("+/-", "±").replace("+-", "±"))
        return re.findall(r"[^\W_]+|±", spaced.casefold())

    @property
    def meaning(self) -> str | None:
        """A small t is a time, and a capital one a temperature."""
        if self.bare in ("t", "T"):
            return TIME if self.bare == "t" and self.unit not in ("K", "C", "°C", "degC") else QUANTITY
        by_words = (meaning for meaning, words in WORDS.items() if set(words.split()) & set(self.words))
        return NAMES.get("".join(self.words)) or next(by_words, None)

    def is_deviation_of(self, value: "Name") -> bool:
        """T_std is that of T_mean, and not of x or P."""
        general = NAMES.get("".join(self.words)) == STD
        return general or self.meaning == STD and set(self.words) - GENERAL <= set(value.words)

    def matches(self, wanted: str) -> bool:
        return wanted.strip().casefold() in (self.label.casefold(), self.bare.casefold(), self.top.casefold() or None)


def parse_name(label: str) -> Name:
    """A unit stands in brackets or after a slash. One that we know may also follow an underscore or a space."""
    if found := re.fullmatch(r"([^(\[]*)[(\[]\s*(.*?)\s*[)\]]([^(\[]*)", label.replace("（", "(").replace("）", ")")):
        return Name(label, f"{found[1]} {found[3]}".strip(), found[2])
    if found := re.fullmatch(r"(.*?)\s*(?<!\+)/\s*(.*)", label):
        if found[2].casefold() == "time":
            return Name(label, "datetime")
        return Name(label, found[1], found[2])
    found = re.fullmatch(r"(.+?)(?:\s+in\s+|[_, ]+|(?=%))((?:deg[_ ])?[^_, ]+)", label)
    unit = found[2].replace("_", "") if found else ""
    # In a header of capitals, M is a metre.
    unit = unit.lower() if label.isupper() and unit in ("M", "MM", "CM", "KM") else unit
    if found and is_unit(unit) and label.casefold() != "error bar":
        return Name(label, found[1], unit)
    return Name(label, label)


def with_second_row(name: Name, below: str) -> Name:
    """Under a name stands its unit, or more of the name."""
    inner = below.strip("()[] ")
    if not inner or re.match(r"Unnamed: \d+_level", below):
        return name
    if not name.label:
        return parse_name(below)
    label, top = f"{name.label} {below}", name.top or name.label
    if parse_name(inner).meaning in (STD, QUANTITY) and not is_unit(inner):
        return (parse_name(label) if not name.unit else Name(label, f"{name.bare} {inner}", name.unit))._replace(
            top=top
        )
    # In Soil(1), the brackets hold no unit.
    return Name(label, name.bare, inner if stated(inner) and not stated(name.unit) else name.unit or inner, top)
