"""Converts quantities as people spell them to and from seconds, bytes, bytes a second and cores."""

import re
from decimal import Decimal

from kais.errors import InputError
from kais.text import quoted

Units = dict[str, Decimal]


def _units(**sizes: float) -> Units:
    return {unit: Decimal(str(size)) for unit, size in sizes.items()}


DURATION = _units(us=1e-6, ms=1e-3, s=1, m=60, min=60, h=3600)
BYTES = _units(k=10**3, M=10**6, G=10**9, T=10**12, Ki=2**10, Mi=2**20, Gi=2**30, Ti=2**40) | {"": Decimal(1)}
BANDWIDTH = _units(bps=0.125, kbps=125, Kbps=125, Mbps=125e3, Gbps=125e6)
CORES = _units(m=1e-3) | {"": Decimal(1)}
PLAIN = {"": Decimal(1)}

NUMBER = r"(?:[0-9]{1,24}\.?[0-9]{0,30}|\.[0-9]{1,30})(?:[eE][-+]?[0-9]{1,2})?"
_QUANTITY = re.compile(rf"\+?({NUMBER})\s*([^0-9\s.,]*)")
_SLIPS = {
    "sec": "s", "secs": "s", "second": "s", "seconds": "s", "msec": "ms", "µs": "us", "minutes": "min",
    "kbit": "kbps", "mbit": "Mbps", "gbit": "Gbps", "kbit/s": "kbps", "mbit/s": "Mbps", "gbit/s": "Gbps",
    "b": "", "kb": "k", "mb": "M", "gb": "G", "tb": "T", "kib": "Ki", "mib": "Mi", "gib": "Gi", "tib": "Ti",
    "core": "", "cores": "",
}  # fmt: skip


def parse_duration(text: str) -> float:
    """`250ms` is 0.25."""
    return float(_parse(text, DURATION, "a time", "250ms or 2s"))


def duration_option(option: str, text: str) -> float:
    """As `parse_duration`, with an error that names the option."""
    try:
        return parse_duration(text)
    except InputError as error:
        raise InputError(f"{option}: {error}") from None


def parse_bytes(text: str) -> int:
    """`2Gi` is 2**31, and `250k` is 250,000."""
    if match := re.fullmatch(rf"({NUMBER})\s*m", text.strip()):
        raise InputError(f"{quoted(text)} means thousandths of a byte; did you mean '{match[1]}Mi'?")
    return round(_parse(text, BYTES, "a size", "250k, 512Mi or 2Gi"))


def parse_bandwidth(text: str) -> float:
    """`8Mbps` is 1,000,000 bytes a second."""
    return float(_parse(text, BANDWIDTH, "a bandwidth", "100Mbps or 1Gbps"))


def parse_cores(text: str) -> float:
    """`500m` is 0.5."""
    return float(_parse(text, CORES, "a number of cores", "2 or 500m"))


def parse_number(text: str) -> float:
    return float(_parse(text, PLAIN, "a number", "1 or 0.5"))


def spell(value: float, units: Units) -> str:
    """The shortest spelling that reads back as exactly `value`."""
    exact = Decimal(repr(float(value)))
    amounts = ((exact / size, unit) for unit, size in units.items() if unit not in ("m", "min", "h") or units is CORES)
    return min((f"{n.normalize():f}{unit}" for n, unit in amounts), key=lambda text: ("." in text, len(text)))


def about_bytes(size: float) -> str:
    """For people to read: three figures, in decimal units."""
    unit, scale = next((u for u in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)) if size >= u[1]), ("B", 1))
    return f"{_three_figures(size / scale)} {unit}"


def about_duration(seconds: float) -> str:
    """For people to read: three figures."""
    unit, scale = next((u for u in (("s", 1), ("ms", 1e-3)) if seconds >= u[1]), ("µs", 1e-6) if seconds else ("s", 1))
    return f"{_three_figures(seconds / scale)} {unit}"


def _three_figures(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _parse(text: str, units: Units, kind: str, examples: str) -> Decimal:
    text = text.strip()
    match = _QUANTITY.fullmatch(text)
    if match and (match[2] in units or (not match[2] and not Decimal(match[1]))):
        return Decimal(match[1]) * units.get(match[2], 0)
    if match and not match[2]:
        raise InputError(f"{quoted(text)} needs a unit, as in {examples}")
    if text.startswith("-") and _QUANTITY.fullmatch(text[1:]):
        raise InputError(f"{quoted(text)} is negative")
    fix = _likely(text, units)
    raise InputError(f"{quoted(text)} is not {kind}" + (f"; did you mean '{fix}'?" if fix else f", such as {examples}"))


def _likely(text: str, units: Units) -> str | None:
    match = _QUANTITY.fullmatch(re.sub(r",(?=[0-9]{3}(?![0-9]))", "", text).replace(",", "."))
    if not match:
        return None
    slip = match[2].lower()
    meant = _SLIPS.get(slip, slip).lower()
    return next((match[1] + unit for unit in units if unit.lower() == meant), None)
