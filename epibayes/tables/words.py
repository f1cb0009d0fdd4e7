"""What the words in a table's names and cells say, in the languages that agencies publish in."""

from __future__ import annotations

import re

from epibayes.tables.cells import Cell, folded, name_key, text

_MISSING = frozenset(
    "na n/a n.a. #n/a <na> nan nat null none nd n.d. nr missing unknown "  # noqa: SIM905
    "- -- – — . .. ... : ? / 不详 缺失 未知".split()
)
_UNKNOWN = re.compile(
    r"unknown|missing|unspecified|unassigned|pending|not (known|stated|reported|available)|no date"
    r"|undated|inconnu|unbekannt|desconoc|ignorad|sin fecha|onbekend|不详|不明|未知"
)
_TOTAL = re.compile(
    r"(grand |sub-? ?)?totals?\b.*|.* total|sum|summe|totale|totaal|gesamt|insgesamt|overall"
    r"|all( ages?| regions| sexes)?|tous|ensemble|both( sexes)?|合计|总计|小计|共计|合計|總計|全部"
)
_YEAR = "years?|yr|ann[ée]e|jahr|a[ñn]i?o|anno|jaar|[åa]r|vuosi|rok|y[ıi]l|год|年份?|年度|연도|년"
_MONTH = "months?|mois|monat|m[eê]s|mese|maand|m[åa]ned|m[åa]nad|kuukausi|miesi[ąa]c|месяц|月份?|월"
_WEEK = (
    "weeks?|wk|kw|cw|ew|se|sem|semaine|woche|semana|settimana|uge|uke|vecka|viikko|tydzie[ńn]"
    "|t[ýy]den|h[ée]t|hafta|minggu|tuần|неделя|周次?|週|주차?"
)
_DAY = "days?|jour|tag|d[ií]a|giorno|dag|день|日|天|일"
_DATE = (
    "dates?|datetime|timestamp|daterep|datum|fecha|data|dato|tarih|tanggal|дата|日期|时间|時間|日付"
    "|날짜|วันที่"
)
_QUALIFIER = "iso|mmwr|epi|cdc|calendar|kalender|melde|report(ing)?|year|num(ero)?|nu"
_SUFFIX = "no|nr|num|number|nummer|epi(demiol[oó]gi(ca|co|que))?|ofyear"
#: The names of columns that hold one part of a date.
PARTS = {
    part: re.compile(f"({_QUALIFIER})?({spellings})({_SUFFIX})?")
    for part, spellings in (
        ("year", _YEAR),
        ("quarter", "quarter|qtr|trimestre|quartal"),
        ("month", _MONTH),
        ("week", _WEEK),
        ("day", _DAY),
    )
}
_TIME = re.compile(
    "|".join([_YEAR, _MONTH, _WEEK, _DAY, _DATE, "quarter|times?|t|period|hours?|epoch"])
    + "|(year|iso|epi)week|(kalender|melde)woche"
)
# These name a time only when they stand alone. "SE" may as well be a standard error.
_SHORT = ("t", "data", "se", "sem", "ew", "cw", "ar", "het", "ano")
_COUNT_NAME = re.compile(
    r"(new|daily|weekly|total|cum(ulative)?|n|nb|no|num|number(of)?|reported|confirmed|anzahl)*"
    r"(cases?|deaths?|counts?|confirmed|admissions|hospitali[sz]ations|reports|cas|fälle|casos)"
    r"(counts?)?|(新增|累计)?(本土)?(确诊|死亡|病例|无症状)(病例)?(人?数)?"
)
_TALLY = re.compile(
    r"n|cnt|freq(uency)?|anzahl(fall|f(ä|ae)lle)?|aantal|antal|nombre|effectif|cantidad|quantidade"
    r"|人数|例数|病例数|件数|(n|nb|no|num|number(of)?|new|total|case)?(cases|counts?|casos|fälle)"
)
_TALLY_WORD = re.compile(
    r"n|nb|num|number|counts?|cases|deaths|totals?|value|weights?|size|qty|people|persons|patients"
    r"|anzahl.*|casos|cas|casi|confirm(ed)?|admissions|.*[人例]数"
)
_IDENTIFIER = re.compile(
    r"(.*[ _.])?(id|code|fips)|uid|lat|latitude|long?_?|longitude|unnamed: \d+|序号|编号"
    r"|(epi|iso|mmwr)?[ _.]?(week|day)[ _.]?(no\.?|num|number)?"
)


def words(name: Cell) -> list[str]:
    """The words of a name, also where they run together, as in "ReportDate"."""
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", text(name))
    return re.findall(r"[^\W\d_]+", parted.casefold())


def is_missing(cell: Cell) -> bool:
    """Whether a cell is empty or says that there is no value."""
    word = folded(cell)
    return not word or word in _MISSING


def says_unknown(cell: Cell) -> bool:
    """Whether a cell says in words that a time is not known."""
    word = folded(cell)
    return word in _MISSING or bool(_UNKNOWN.search(word))


def is_total(cell: Cell) -> bool:
    """Whether a cell labels a total of other rows."""
    return isinstance(cell, str) and bool(_TOTAL.fullmatch(folded(cell).rstrip(": ")))


def is_time_name(name: Cell) -> bool:
    """Whether a name is just a word for time, such as "week" or "Time (days)"."""
    key = name_key(folded(name).partition("(")[0])
    return key not in ("se", "sem", "ar") and bool(_TIME.fullmatch(key))


def mentions_time(name: Cell) -> bool:
    """Whether a name holds a word for time, as "date_of_onset" and "reportdate" do."""
    return is_time_name(name) or any(
        (word not in _SHORT and _TIME.fullmatch(word))
        or word.endswith(("日期", "时间", "datum"))
        or re.fullmatch(r"(report|onset|event|specimen|sample|test|death|start|end)date", word)
        for word in words(name)
    )


def names_weeks(name: Cell) -> bool:
    """Whether a name says that its column holds weeks."""
    if re.search("week|wk|semaine|woche|semana|settiman|周|週", folded(name)):
        return True
    return any(PARTS["week"].fullmatch(word) for word in words(name))


def names_months(name: Cell) -> bool:
    """Whether a name says that its column holds months."""
    if re.search("month|monat|yearmon|yyyy.?mm|月", folded(name)):
        return True
    return any(
        word in ("ym", "mo", "mon") or PARTS["month"].fullmatch(word) for word in words(name)
    )


def names_epi_weeks(name: Cell) -> bool:
    """Whether a name speaks of epidemiological weeks, which end on Saturday in the Americas."""
    return bool(re.search("epi|mmwr|cdc", folded(name))) or bool({"se", "ew"} & set(words(name)))


def names_start(name: Cell) -> bool:
    """Whether a name says that its dates open their periods, as "Week commencing" does."""
    return bool(re.search("start|begin|commenc|^w/c|^week of$|开始|起始", folded(name)))


def names_delay(name: Cell) -> bool:
    """Whether a name says that its numbers are the delay of a report."""
    return bool(re.search("delay|verzug|retard|retraso|atraso", folded(name))) or "lag" in words(
        name
    )


def names_version(name: Cell) -> bool:
    """Whether a name says that its column tells one release of the data from another."""
    pattern = "asof|version|vintage|revision|release|issue|snapshot|report"
    return names_delay(name) or bool(
        re.fullmatch(
            f"(data)?({pattern})(date|day|week|time|no|number)?(?<!report)", name_key(name)
        )
    )


def names_running_total(name: Cell) -> bool:
    """Whether a name says that its column is a running total."""
    return bool(
        re.search("[ck]umul|cumm|(?<![a-z])cum|累[计計積]|누적|todate|ytd|sofar", name_key(name))
    ) or ("cum" in words(name))


def names_stock(name: Cell) -> bool:
    """Whether a name says that its column counts those in a state, not those who enter it."""
    stocks = r"beds?|occup.*|preval.*|active|current(ly)?|inpatients|census|population|pop|hosp|icu"
    found = words(name)
    return any(re.fullmatch(stocks, word) for word in found) and not any(
        re.fullmatch("new|admi.*|incid.*", word) for word in found
    )


def is_count_name(name: Cell) -> bool:
    """Whether a name plainly says that its column counts people, as "New cases" does."""
    return bool(_COUNT_NAME.fullmatch(name_key(name)))


def is_tally_name(name: Cell) -> bool:
    """Whether a name plainly says how many cases a row stands for, as "count" and "Freq" do."""
    return bool(_TALLY.fullmatch(name_key(name)))


def may_be_tally(name: Cell) -> bool:
    """Whether a name holds a word for a number of people."""
    return is_count_name(name) or any(_TALLY_WORD.fullmatch(word) for word in words(name))


def is_identifier(name: Cell) -> bool:
    """Whether a name says that the numbers in its column are labels, as "case_id" does."""
    return bool(_IDENTIFIER.fullmatch(folded(name))) or words(name)[-1:] == ["id"]


def names_age(name: Cell) -> bool:
    """Whether a name speaks of age."""
    return any(re.fullmatch("[aâ]ge.*|alter.*|edad|idade|et[àa]|年[龄齢]", w) for w in words(name))
