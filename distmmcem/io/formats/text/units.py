"""Whether a line under a header gives the columns' units."""

import re
from collections.abc import Sequence

_PREFIX = "(?:[pnuµμmcdhkMG]|da|nano|micro|milli|centi|hecto|kilo|mega)?"
_METRIC = (
    "m|g|s|l|L|t|A|K|N|J|W|V|C|F|S|B|Hz|Pa|Wh|Ah|eV|mol|bar|cal|rad|Ω|Ohm|ohm|Bq|Gy|Sv|lx|Eq|eq|U|IU"
    "|met(?:er|re)s?|lit(?:er|re)s?|grams?|sec(?:ond)?s?|watts?|volts?|joules?"
)
_OTHER = (
    r"%|‰|°[CFKNE]?|[$€£¥]|mM|[µμun]M|pH|AU|a\.u\.|OD|CFU|USD|EUR|GBP|(?i:deg(?:rees?)?(?:_?(?:[CFK]|north|east))?|celsius|fahrenheit"
    "|kelvin|percent|pct|pp[mbt]v?|psu|ntu|db|dbar|psi|atm|mmhg|torr|rpm|bpm|mph|kph|kn|knots?|kt|in|inch(?:es)?|ft"
    "|feet|yd|mi|miles?|lbs?|oz|gal|cc|ha|h|hrs?|hours?|min(?:ute)?s?|d|days?|wk|weeks?|mo|months?|y|yrs?|years?"
    "|counts?|cells|beats|ratio|score|points?|units?|unitless|dimensionless)"
)
_FACTOR = rf"(?:10+ ?)?(?:{_PREFIX}(?:{_METRIC})|{_OTHER})(?:(?:\^|\*\*)?-?[1-4]|⁻?[¹²³⁴])?"
_PRODUCT = rf"(?:(?:1|10\^?-?\d+)?/)?{_FACTOR}(?:(?: ?[/*·.] ?| per | ){_FACTOR}){{0,5}}"
_UNIT = re.compile(rf"(?:# ?)?(?:\[[^\]]+\]|\([^)\d][^)]*\)|{_PRODUCT})")
_NO_UNIT = ("", "-", "--", "\u2013", "na", "n/a", "none")


def are_units(cells: Sequence[str]) -> bool:
    """Of the cells above columns of numbers. A pure number's unit may be "1", among enough others."""
    given = [cell for cell in cells if cell.lower() not in _NO_UNIT]
    units = [cell for cell in given if cell != "1"]
    return len(units) > len(given) / 2 and all(map(_UNIT.fullmatch, units))
