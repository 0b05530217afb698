"""Reading a unit, such as ``kEUR per tonne a month``, for the field that it belongs to."""

import functools
import re
import unicodedata
from typing import NamedTuple

from sensitivity.files.units import words
from spotinv_jax.fields import INPUTS

_TOKEN = re.compile(
    r"(?:us|[kmt])?[$€£¥₹](?:(?:k|m|mn|bn)\b)?|[¢%]|\d+(?:[.,' ]\d{3})*(?:\.\d+)?(?:s\b)?|m3|"
    r"[^\W\d_]+|[^\s\w]"
)
# Markets tell these apart by their case.
_CASED = {
    "GBp": "pence",
    "USd": "usc",
    "USX": "usc",
    "ZAc": "zar cents",
    "Mtpa": "million t pa",
    "Mt": "million t",
}
_DOLLARS = dict.fromkeys(["c", "ca", "can"], "cad") | dict.fromkeys(["a", "au"], "aud")
_DOLLARS |= {"nz": "nzd", "hk": "hkd", "s": "sgd", "sg": "sgd", "r": "brl", "mx": "mxn"}
_PHRASES = (
    (r"\bp\.? ?a\b\.?|/ ?a\b", " per year "),
    (r"\bp\.? ?m\b\.?|\bpcm\b", " per month "),
    (r"\bper ?cent\b", " percent "),
    (r"\bbasis points?\b", " bp "),
    (r"\b(?:of|the) (?:the )?(?:unit )?(?:price|cost|value)\b", " "),
    (r"\bper unit(?: of)? time\b", " "),
    (r"\b(?:us dollars?|us \$)", " usd "),
    (r"\bmetric tons?\b", " tonnes "),
    (r"\b(short|long) tons?\b", r" \1ton "),
    (r"\b(?:troy (?:oz|ounces?)|oz t(?:roy)?)\b", " ozt "),
    (r"\bu\.?s\.? gal(?:lons?)?\b", " usgal "),
    (r"\b(?:imp(?:erial)?|uk)\.? gal(?:lons?)?\b", " impgal "),
    (rf"\b(?:{'|'.join(words.RATES)})\b", lambda short: words.RATES[short[0]]),
    (r"\b(c|ca|can|a|au|nz|hk|s|sg|r|mx)\$", lambda sign: f" {_DOLLARS[sign[1]]} "),
    (r"\b(?:million btu|mm btu)\b", " mmbtu "),
    (r"/|\b(?:pro|par|por|je|every)\b", " per "),
    (r"\b10\^(\d)\b", lambda power: f" 1{'0' * int(power[1])} "),
)
_PREFIXES = {"k": 1e3, "t": 1e3, "m": 1e6, "mn": 1e6, "bn": 1e9}
_PUNCTUATION = set("()[]{},.;:'\"\u2019*×·-\u2013_=√^#")


class UnitError(ValueError):
    """A unit is not understood, or does not suit its field or the other units."""


class Unit(NamedTuple):
    """All that is said of a number. Whatever is not said is empty.

    Attributes
    ----------
    scale
        What to multiply by, as 1,000 for ``(000s)`` or 0.01 for a percentage.
    share
        Whether it is a percentage or the like.
    time, years
        The unit of time, and its length.
    money, quantity
        The names of those units. `money` is ``"cents"`` if that is all that is said.
    others
        Words that are no known unit, such as a name for what is bought. One that stands where only
        a quantity could, as in "per sheet", is the `quantity` too.
    """

    scale: float = 1.0
    share: bool = False
    time: str = ""
    years: float = 0.0
    money: str = ""
    quantity: str = ""
    others: tuple[str, ...] = ()

    def __str__(self) -> str:
        scale = "%" if self.share and self.scale == 0.01 else f"× {self.scale:.6g}"
        parts = self.money, self.quantity, self.time, "" if self.scale == 1 else scale
        return ", ".join(filter(None, parts))

    def under(self, header: "Unit") -> "Unit":
        """Return a cell's unit, completed by that of its column."""
        if self.share and header.share:
            header = header._replace(scale=1.0)
        if header.scale != 1 and (self.scale != 1 or (header.share and self.money)):
            raise UnitError("the header gives it another scale")
        merged = Unit(*(own or shared for own, shared in zip(self, header, strict=True)))  # type: ignore[arg-type]
        others = tuple(dict.fromkeys(self.others + header.others))
        return merged._replace(scale=self.scale * header.scale, others=others)


class Dimension(NamedTuple):
    """The powers of money, quantity and "per unit of time" in a field's unit."""

    money: int
    quantity: int
    rate: float
    may_be_share: bool

    @classmethod
    def of(cls, name: str) -> "Dimension":
        """Return the dimension of an input, or of a column of targets or of usage."""
        if name not in INPUTS:
            return cls(name == "cost", name not in ("cost", "weight"), 0, False)
        unit = INPUTS[name].unit
        quantity = unit.count("{quantity}") - 2 * unit.count("per {quantity}")
        share = INPUTS[name].percent or name == "holding_cost"
        return cls(unit.count("{money}"), quantity, INPUTS[name].rate, share)


def tokens(text: str) -> list[str]:
    """Split a unit into its words, numbers and signs."""
    text = unicodedata.normalize("NFKC", text)
    text = re.sub(rf"\b({'|'.join(_CASED)})(?![a-z]{{2}})", lambda x: f" {_CASED[x[0]]} ", text)
    text = text.casefold().replace("\u2019", "'")
    for pattern, replacement in _PHRASES:
        text = re.sub(pattern, replacement, text)
    return [token for token in _TOKEN.findall(text) if token not in _PUNCTUATION]


def money_in(token: str) -> tuple[str, float] | None:
    """Return the currency and the scale in a word such as ``eur``, ``keur`` or ``$m``."""
    if token in words.MONEY:
        return words.MONEY[token]
    for prefix, size in _PREFIXES.items():
        for rest in (token.removeprefix(prefix), token.removesuffix(prefix)):
            if words.MONEY.get(rest, ("", 0))[1] == 1:
                return words.MONEY[rest][0], size
    return None


def is_unit_word(token: str) -> bool:
    """Whether a token says something of a number's size."""
    tables = words.TIMES, words.SCALES, words.SHARES, words.QUANTITIES, words.WORKING, ["per"]
    return (
        len(token) > 1 and (any(token in x for x in tables) or bool(money_in(token)))
    ) or token in "%$€£"


@functools.lru_cache(maxsize=4096)
def parse_unit(text: str, name: str) -> Unit:
    """Read `text` as a unit of the field `name`.

    Raises
    ------
    UnitError
        If some of it is not understood and could change the number, or if it does not suit.
    """
    if text.strip(" ()[]") in words.SYMBOLS.get(name, "").split():
        return Unit()
    reader = _Reader(Dimension.of(name), tokens(text))
    for token in reader.tokens:
        reader.take(token)
    return reader.finish()


class _Reader:
    """Takes the tokens in turn. A number waits for the noun that it counts."""

    def __init__(self, dimension: Dimension, tokens: list[str]) -> None:
        self.dimension = dimension
        self.tokens = tokens
        self.unit = Unit()
        self.per = False
        self.count = 1.0
        self.working = ""

    def take(self, token: str) -> None:
        dimension = self.dimension
        digits = re.sub(r"[,' ]|\.(?=\d{3}\b)", "", token)
        if token in ("pound", "pounds"):  # the money comes first, and the weight after "per"
            token = "gbp" if dimension.money and not self.per and not self.unit.money else "lb"
        if token == "per":
            self._counted()
            self.per = True
        elif token in words.SHARES:
            self._set("a percentage", dimension.may_be_share, share=True)
            self._scale(words.SHARES[token])
        elif digits in words.SCALES or (token == "m" and self._beside_money()):
            self.count *= words.SCALES.get(digits, 1e6)
            if not self.per:
                self._counted()
        elif re.fullmatch(r"[\d.]+", digits):
            is_year = re.fullmatch(r"(19|20)\d\d", token) and not self.per
            self.count *= 1 if is_year else float(digits)
        elif token in words.WORKING:
            self.working = token
        elif token in words.TIMES or (
            token == "m" and dimension.rate and (self.per or dimension.rate < 0)
        ):
            self._time(*words.TIMES.get(token, words.TIMES["month"]))
        elif money := money_in(token):
            self._set("money", dimension.money and not self.per, money=money[0] or "cents")
            self._scale(money[1])
            self._counted()
        elif token in words.QUANTITIES:
            self._quantity(words.QUANTITIES[token][1])
        elif token in words.ANY_QUANTITY:
            self._counted()
        elif token not in words.FILLERS:
            self._other(token)

    def finish(self) -> Unit:
        self._counted()
        if not 0 < self.unit.scale < float("inf"):
            raise UnitError("its scale is no positive number")
        return self.unit

    def _beside_money(self) -> bool:
        return not self.per and any(map(money_in, self.tokens))

    def _scale(self, factor: float) -> None:
        self.unit = self.unit._replace(scale=self.unit.scale * factor)

    def _counted(self) -> None:
        """Apply the waiting number, to a noun that has just been read or to none."""
        self._scale(1 / (self.count or float("inf")) if self.per else self.count)
        self.per = False
        self.count = 1.0

    def _set(self, what: str, suits: object, **parts: object) -> None:
        if not suits:
            raise UnitError(
                f"it cannot be {what}" if "percent" in what else f"it has no {what} in it"
            )
        name, value = next(iter(parts.items()))
        if getattr(self.unit, name) not in ("", False, value):
            if "cents" not in (self.unit.money, value):
                raise UnitError(f"it is in both {getattr(self.unit, name)} and {value}")
            parts = {"money": self.unit.money if value == "cents" else value}
        self.unit = self.unit._replace(**parts)  # type: ignore[arg-type]

    def _time(self, name: str, years: float) -> None:
        if self.working and name != "day":
            raise UnitError(f"the length of a working {name} is unknown")
        if self.per and self.dimension.rate < 0:
            raise UnitError("it is a length of time, and no rate")
        name, years = words.TIMES["workday"] if self.working else (name, years)
        name, years = words.TIMES["trading day"] if self.working == "trading" else (name, years)
        self._set("time", self.dimension.rate and self.count, time=name, years=years * self.count)
        self.per = False
        self.count = 1.0

    def _quantity(self, name: str) -> None:
        power = self.dimension.quantity
        self._set(name, power < 0 or (power and not self.per), quantity=name)
        self.per = power < 0  # as in "Price (kg)"
        self._counted()

    def _other(self, word: str) -> None:
        """A plain name needs no converting. But where only a time or a scale fits, it is one."""
        dimension = self.dimension
        named = self.unit.quantity or self.unit.others
        is_name = dimension.quantity < 0 and not named if self.per else dimension.rate >= 0
        if (
            not is_name
            or word == "m"
            or not (word.isalpha() or unicodedata.category(word[0]) == "Sc")
        ):
            raise UnitError(f"{word!r} is no unit that is known")
        quantity = word if self.per else self.unit.quantity
        self.unit = self.unit._replace(others=(*self.unit.others, word), quantity=quantity)
        self._counted()
