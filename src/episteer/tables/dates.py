"""Dates in the forms that publishers and spreadsheets write."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}

# English, German, French, Italian, Spanish, Portuguese and Dutch.
_MONTH_NAMES = (
    "january januar jänner janvier gennaio enero janeiro januari",
    "february februar février fevrier febbraio febrero fevereiro februari",
    "march märz mrz maerz mars marzo março maart mrt",
    "april avril aprile abril",
    "may mai maggio mayo maio mei",
    "june juni juin giugno junio junho",
    "july juli juillet luglio julio julho",
    "august août aout agosto augustus",
    "september septembre settembre septiembre setembro",
    "october oktober octobre ottobre octubre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre decembre dicembre diciembre dezembro",
)
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in (3, 4, len(name))
    if name[:length] != "jui"
}
_CLOCK = re.compile(
    r"(?:T|,?\s+)(\d\d?):(\d\d)(?::(\d\d)(?:[.,]\d+)?)?\s*([ap]m)?"
    r"\s*(?:Z|UTC|GMT)?(?:([-+])(\d\d):?(\d\d)?)?$",
    re.IGNORECASE,
)
_WEEKDAY = re.compile(r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+", re.IGNORECASE)
_WEEK = r"(?:W|KW|CW|wk|week) ?(?P<week>\d\d?)"
_QUARTER = r"(?:[QTK]|quarter |qtr )(?P<quarter>[1-4])"
_YEAR = r"(?P<year>\d{4})"
_NAME = r"(?P<name>[^\W\d_]{3,10})\.?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|er|\.)?"
_FORMS = tuple(
    (form, re.compile(pattern, re.IGNORECASE))
    for form, pattern in (
        ("year first", _YEAR + r"([-/.])(?P<month>\d\d?)\2(?P<day>\d\d?)"),
        ("open", r"(?P<a>\d\d?)(?P<mark>[-/.]) ?(?P<b>\d\d?)(?P=mark) ?(?P<c>\d{4}|\d\d)"),
        ("ISO weeks", _YEAR + r"[-_/ ]?" + _WEEK + r"(?:-(?P<weekday>[1-7]))?"),
        ("ISO weeks", _WEEK + r"[-_/ ,]+" + _YEAR),
        ("months", _YEAR + r"(?:[-/]|[- ]?M)(?P<month>\d\d)"),
        ("months", r"(?P<month>\d\d?)/(?P<year>(?:1[6-9]|2[01])\d\d)"),
        ("months", _NAME + r"(?:[-/ ]|, | de )?" + _YEAR),
        ("months", _YEAR + r"[-/ ]?" + _NAME),
        ("months", _NAME + r"(?:-| ?['’])(?P<year>\d\d)"),
        ("quarters", _YEAR + r"[-_/. ]?" + _QUARTER),
        ("quarters", _QUARTER + r"[-_/ ,]*" + _YEAR),
        ("month names", _DAY + r"[-/ ]?(?:de )?" + _NAME + r"[-/ ,]*(?:de )?(?P<year>\d{4}|\d\d)"),
        ("month names", _NAME + r"[-/ ]" + _DAY + r"[-/ ,]+(?P<year>\d{4}|\d\d)"),
        ("month names", _YEAR + r"[-/ ]" + _NAME + r"[-/ ]" + _DAY),
    )
)
_SEASON = re.compile(r"(\d{4}) ?[-/–_] ?(\d{4}|\d\d)")
_WEEKS = {"week": "ISO weeks", "mmwr": "MMWR weeks"}
_LONGEST = 60
_YEARS_AHEAD = 10


class DateError(ValueError):
    """The text at position `at` is not a date, or could be either of two."""

    def __init__(self, at: int, reason: str, hint: str = "") -> None:
        super().__init__(at, reason, hint)
        self.at, self.reason, self.hint = at, reason, hint


@dataclass(frozen=True)
class Dates:
    """`period` is "week", "month" or "quarter" if each stamp is the start of one."""

    stamps: list[datetime]
    offsets: list[timedelta]
    form: str
    period: str = ""


@dataclass(frozen=True)
class _Parts:
    form: str
    fields: dict[str, str]
    clock: timedelta
    offset: timedelta


def looks_like_date(text: str) -> bool:
    return _split(text) is not None or bool(season_years([text]))


def season_years(texts: Sequence[str]) -> list[int]:
    """The first year of each season such as 2009-10, or nothing unless all are seasons."""
    years = []
    for text in texts:
        found = _SEASON.fullmatch(text)
        if not found or not str(int(found[1]) + 1).endswith(found[2]):
            return []
        years.append(int(found[1]))
    return years


def month_number(text: str) -> int | None:
    return _MONTHS.get(text.casefold().removesuffix("."))


def week_one(year: int, weeks: str) -> datetime:
    """The first day of the week that holds 4 January: a Sunday for "mmwr", and else a Monday."""
    fourth = datetime(year, 1, 4)
    return fourth - timedelta((fourth.weekday() + (weeks == "mmwr")) % 7)


def weeks_in(year: int, weeks: str) -> int:
    return (week_one(year + 1, weeks) - week_one(year, weeks)).days // 7


def read_dates(texts: Sequence[str], order: str | None = None, weeks: str | None = None) -> Dates:
    """Read `texts` together, since one of them may settle the order of day and month for all.

    `weeks` is "week" or "mmwr". It says that 2020-05 is a week rather than a month, and of which
    calendar.
    """
    parts = []
    for at, text in enumerate(texts):
        part = _split(text)
        if part is None:
            raise DateError(at, "is not a date", "write it as 2020-03-21, with its year")
        parts.append(_as_week(part, weeks) if weeks else part)
    periods = [_period(part) for part in parts]
    for at, period in enumerate(periods):
        if period != periods[0]:
            raise DateError(at, f"is a {period or 'day'} among {periods[0] or 'day'}s")
    order = order or _settle_order(parts)
    forms = dict.fromkeys(ORDERS[order] if p.form == "open" else p.form for p in parts)
    stamps = _stamps(parts, order)
    form = " and ".join(forms)
    if any(len(part.fields.get("year") or part.fields["c"]) == 2 for part in parts):
        _require_months(parts, stamps)
        form += f", with two-digit years from {min(stamps).year}"
    return Dates(stamps, [part.offset for part in parts], form, periods[0])


def _require_months(parts: list[_Parts], stamps: list[datetime]) -> None:
    """Mar-20, Mar-21 are days without a year, and Mar-20, Apr-20 are months."""
    ordered = sorted(set(stamps))
    close = sum((late - early).days < 100 for early, late in itertools.pairwise(ordered))
    if parts[0].form == "months" and 2 * close <= len(ordered) - 1:
        raise DateError(0, "could be a month, or a day with no year", "write the year in full")


def _split(text: str) -> _Parts | None:
    if len(text) > _LONGEST:
        return None
    text = " ".join(text.split())
    clock = offset = timedelta()
    if found := _CLOCK.search(text):
        hour, minute, second, half, sign, zone_hours, zone_minutes = found.groups()
        hours = int(hour) % 12 + 12 * (half.lower() == "pm") if half else int(hour)
        clock = timedelta(hours=hours, minutes=int(minute), seconds=int(second or 0))
        if sign:
            offset = int(f"{sign}1") * timedelta(minutes=60 * int(zone_hours))
            offset += int(f"{sign}1") * timedelta(minutes=int(zone_minutes or 0))
        text = text[: found.start()]
    if found := _WEEKDAY.match(text):
        text = text[found.end() :]
    for form, pattern in _FORMS:
        if found := pattern.fullmatch(text):
            fields = {key: value for key, value in found.groupdict().items() if value}
            if fields.get("name", "may").casefold() in _MONTHS:
                return _Parts(form, fields, clock, offset)
    return None


def _as_week(part: _Parts, weeks: str) -> _Parts:
    fields = dict(part.fields)
    if part.form == "months" and "month" in fields:
        fields["week"] = fields.pop("month")
    return replace(part, form=_WEEKS[weeks], fields=fields) if "week" in fields else part


def _period(part: _Parts) -> str:
    if "week" in part.fields and "weekday" not in part.fields:
        return "week"
    return part.form[:-1] if part.form in ("months", "quarters") else ""


def _settle_order(parts: list[_Parts]) -> str:
    undecided = [at for at, part in enumerate(parts) if part.form == "open"]
    if not undecided:
        return "ymd"
    valid, failures = {}, {}
    for order in ORDERS:
        try:
            valid[order] = _stamps(parts, order)
        except DateError as error:
            failures[order] = error
    if "dmy" in valid and all(parts[at].fields["mark"] == "." for at in undecided):
        valid.pop("mdy", None)
    # Nearly any 21/03/20 could be year first. That is rare, so it counts only as the closer fit.
    spans = {order: max(stamps) - min(stamps) for order, stamps in valid.items()}
    rivals = [span for order, span in spans.items() if order != "ymd"]
    if "ymd" in valid and rivals and spans["ymd"] >= min(rivals):
        del valid["ymd"]
    if not valid:
        raise _no_order(failures["dmy"], failures["mdy"])
    first, *others = valid
    for other in others:
        for at in undecided:
            one, two = valid[first][at], valid[other][at]
            if one != two:
                reason = f"could be {one:%Y-%m-%d} or {two:%Y-%m-%d}, and no other date settles it"
                choices = " or ".join(f"--dates {order} ({ORDERS[order]})" for order in valid)
                raise DateError(at, reason, f"give {choices}")
    return first


def _no_order(day_first: DateError, month_first: DateError) -> DateError:
    if day_first.at == month_first.at:
        return day_first
    at = max(day_first.at, month_first.at)
    reason = "is not a date with day and month in the order of the rows before it"
    return DateError(at, reason, "write all dates the same way")


def _stamps(parts: list[_Parts], order: str) -> list[datetime]:
    stamps = []
    for at, part in enumerate(parts):
        try:
            stamps.append(_day(part, order) + part.clock)
        except (ValueError, OverflowError):
            how = f" with the {ORDERS[order]}" if part.form == "open" else ""
            hint = (
                "if these are weeks, give --dates week"
                if part.form == "months"
                else _other_weeks(part)
            )
            raise DateError(at, f"is not in the calendar{how}", hint) from None
    return stamps


def _other_weeks(part: _Parts) -> str:
    """The hint for a week 53 that only the other calendar has."""
    other = "week" if part.form == _WEEKS["mmwr"] else "mmwr"
    year = int(part.fields.get("year", 0))
    if part.fields.get("week") != "53" or not 1 < year < 9999 or weeks_in(year, other) < 53:
        return ""
    return f"{year} has 53 {_WEEKS[other]}: for those, give --dates {other}"


def _day(part: _Parts, order: str) -> datetime:
    fields = part.fields
    if "week" in fields:
        weeks = "mmwr" if part.form == _WEEKS["mmwr"] else "week"
        year, week = int(fields["year"]), int(fields["week"])
        if not 1 <= week <= weeks_in(year, weeks):
            raise ValueError(week)
        return week_one(year, weeks) + timedelta(7 * week + int(fields.get("weekday", 1)) - 8)
    if "quarter" in fields:
        return datetime(int(fields["year"]), 3 * int(fields["quarter"]) - 2, 1)
    if "a" in fields:
        by_letter = dict(zip(order, (fields["a"], fields["b"], fields["c"]), strict=True))
        return datetime(_year(by_letter["y"]), int(by_letter["m"]), int(by_letter["d"]))
    month = _MONTHS[fields["name"].casefold()] if "name" in fields else int(fields["month"])
    return datetime(_year(fields["year"]), month, int(fields.get("day", 1)))


def _year(digits: str) -> int:
    if len(digits) == 4:
        return int(digits)
    if len(digits) != 2:
        raise ValueError(digits)
    latest = date.today().year + _YEARS_AHEAD
    return latest - (latest - int(digits)) % 100
