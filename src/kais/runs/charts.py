"""Draws charts as SVG that needs no script. Inside a page they take its colours, and as files they bring their own."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from markupsafe import Markup, escape
from numpy.typing import ArrayLike

HALF, FULL = 540, 1120  # widths, for two charts side by side and for one alone

_PALETTE = ("#2f6fed", "#f08c00", "#12a57c", "#d6409f", "#8457e8", "#e5484d", "#0ea5c6", "#8a9a1b", "#8b93a3")
BLUE, ORANGE, GREEN, PINK, VIOLET, RED, CYAN, OLIVE, GREY = _PALETTE
_GRID = 'style="stroke:var(--line,#e4e7ec)"'
_LETTER = 6.8  # about the width of one
_SHADES = 12

Scale = Callable[[ArrayLike], np.ndarray]


@dataclass(frozen=True)
class Series:
    """Describes one line of a chart."""

    name: str
    x: ArrayLike
    y: ArrayLike  # NaN leaves a gap
    spread: ArrayLike | None = None  # a band this far either side
    colour: str | None = None
    dashed: bool = False


@dataclass(frozen=True)
class Bar:
    """Describes one bar of a chart."""

    name: str
    value: float
    spread: float | None = None
    colour: str | None = None


def line_chart(
    series: Sequence[Series],
    x_label: str = "",
    y_label: str = "",
    *,
    y_range: tuple[float | None, float | None] = (0, None),
    stacked: bool = False,
    width: int = HALF,
    height: int = 260,
) -> Markup:
    """An end of `y_range` that is None follows the data. With `stacked`, solid series pile up and must share `x`."""
    colours = [each.colour or _PALETTE[index % len(_PALETTE)] for index, each in enumerate(series)]
    shapes, floor = [], np.zeros(1)
    for each in series:
        x, y = np.asarray(each.x, float), np.asarray(each.y, float)
        spread = np.nan_to_num(np.asarray(0 if each.spread is None else each.spread, float))
        if stacked and not each.dashed:
            low, floor = floor + np.zeros_like(x), floor + np.nan_to_num(y)
            shapes.append((x, floor, low, floor))
        else:
            shapes.append((x, y, y - spread, y + spread))
    x_low, x_high = _extent([shape[0] for shape in shapes])
    y_low, y_high = _extent([edge for shape in shapes for edge in shape[2:]])
    y_ticks = _ticks(y_low if y_range[0] is None else y_range[0], y_high if y_range[1] is None else y_range[1])
    legend, top = _legend([(s.name, c, s.dashed) for s, c in zip(series, colours, strict=True)], y_label, width)
    left, bottom = 14 + _LETTER * max(len(_number(tick)) for tick in y_ticks), top + height - 70
    to_x, to_y = _scale(x_low, x_high, left, width - 16), _scale(y_ticks[0], y_ticks[-1], bottom, top)

    parts = [legend, _x_axis(x_low, x_high, to_x, bottom, x_label, width)]
    for tick in y_ticks:
        parts.append(f'<path d="M{left:.0f} {to_y(tick):.1f}H{width - 16}" {_GRID}/>')
        parts.append(_text(left - 7, to_y(tick) + 4, _number(tick), "end"))
    for each, colour, (x, y, low, high) in zip(series, colours, shapes, strict=True):
        known, filled = np.isfinite(y), stacked and not each.dashed
        parts.append(f"<g><title>{escape(each.name)}</title>")
        if filled or each.spread is not None:
            outline = _path(to_x(np.r_[x[known], x[known][::-1]]), to_y(np.r_[high[known], low[known][::-1]]))
            parts.append(f'<path d="{outline}" fill="{colour}" opacity="{0.85 if filled else 0.16}"/>')
        if not filled:
            parts.append(f'<path d="{_path(to_x(x), to_y(y))}" {_stroke(colour, each.dashed)}/>')
        if not filled and not each.dashed and len(x) <= 30:
            for a, b in zip(x[known], y[known], strict=True):
                dot = f'<circle cx="{to_x(a):.1f}" cy="{to_y(b):.1f}" r="3" fill="{colour}">'
                parts.append(f"{dot}<title>{escape(each.name)}: {_number(b)} at {_number(a)}</title></circle>")
        parts.append("</g>")
    return _svg(width, bottom + 42, y_label, parts)


def bar_chart(
    bars: Sequence[Bar], label: str = "", *, limit: tuple[str, float] | None = None, width: int = HALF
) -> Markup:
    """Bars from zero, with whiskers for their spread. `limit` is a named, dashed line across them."""
    spreads = np.nan_to_num([bar.spread or 0 for bar in bars])
    values = np.nan_to_num([bar.value for bar in bars])
    ticks = _ticks(*_extent([values, np.array([0, limit[1]]) if limit else np.r_[0, values + spreads]]))
    left, top = 12 + _LETTER * max((len(_short(bar.name)) for bar in bars), default=0), 22 if limit else 6
    to_x, bottom = _scale(ticks[0], ticks[-1], left, width - 64), top + 30 * len(bars)
    parts = [_x_axis(ticks[0], ticks[-1], to_x, bottom, label, width - 64 - left)]
    parts += [f'<path d="M{to_x(tick):.1f} {top}V{bottom}" {_GRID}/>' for tick in ticks]
    for index, (bar, value, spread) in enumerate(zip(bars, values, spreads, strict=True)):
        y, (start, end) = top + 30 * index + 15, sorted(to_x([0, value]))
        box = f'x="{start:.1f}" y="{y - 9}" width="{end - start:.1f}" height="18" rx="3" fill="{bar.colour or BLUE}"'
        parts.append(f"<rect {box}><title>{escape(bar.name)}</title></rect>")
        if spread:
            a, b = to_x([value - spread, value + spread])
            whisker = f"M{a:.1f} {y - 4}v8m0 -4H{b:.1f}m0 -4v8"
            parts.append(f'<path d="{whisker}" fill="none" style="stroke:var(--ink,#1b2130)"/>')
        parts += [_text(left - 8, y + 4, _short(bar.name), "end"), _text(width - 2, y + 4, _number(bar.value), "end")]
    if limit:
        parts.append(f'<path d="M{to_x(limit[1]):.1f} {top - 4}V{bottom}" {_stroke(GREY, dashed=True)}/>')
        parts.append(_text(to_x(limit[1]), top - 10, f"{limit[0]} {_number(limit[1])}", "middle"))
    return _svg(width, bottom + 42, label, parts)


def heat_map(
    names: Sequence[str], values: np.ndarray, seconds: float, label: str, *, top: float, colour: str, width: int = HALF
) -> Markup:
    """One row of `values` for each name, over time. The full colour stands for `top`."""
    row = float(np.clip(420 // max(len(names), 1), 4, 22))
    left, bottom = 12 + _LETTER * max((len(_short(name)) for name in names), default=0), 28 + row * len(names)
    to_x = _scale(0, seconds, left, width - 16)
    cell = (width - 16 - left) / values.shape[1]
    shades = np.ceil(np.clip(values / (top or 1), 0, 1) * _SHADES - 0.02)
    parts = [_text(0, 13, label), _x_axis(0, seconds, to_x, bottom, "seconds", width)]
    parts += [_text(width - 142, 13, "0", "end"), _text(width - 32, 13, _number(top))]
    for shade in range(_SHADES + 1):
        box = f"h{cell:.2f}v{row - (row > 6):g}h{-cell:.2f}z"
        cells = "".join(f"M{left + cell * c:.2f} {28 + row * r:g}{box}" for r, c in np.argwhere(shades == shade))
        key = f"M{width - 136 + 7.5 * shade:g} 4h7.5v10h-7.5z"
        paint = f'fill="{colour}" opacity="{0.05 + 0.95 * (shade / _SHADES) ** 1.3:.2f}" shape-rendering="crispEdges"'
        parts.append(f'<path d="{key}{cells}" {paint}/>')
    for index, name in enumerate(names):
        if index % math.ceil(13 / row) == 0:
            parts.append(_text(left - 8, 32 + row * (index + 0.5), _short(name), "end"))
        box = f'x="{left:.0f}" y="{28 + row * index:g}" width="{width - 16 - left:.0f}" height="{row:g}" opacity="0"'
        parts.append(f"<rect {box}><title>{escape(name)}: {_number(values[index].mean())} on average</title></rect>")
    return _svg(width, bottom + 42, label, parts)


def _svg(width: int, height: float, label: str, parts: list[str]) -> Markup:
    frame = f'xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height:.0f}" role="img"'
    font = 'font-family="system-ui,sans-serif" font-size="12" style="fill:var(--muted,#5d6677)"'
    paper = '<rect width="100%" height="100%" style="fill:var(--card,#fff)"/>'
    return Markup(f'<svg {frame} aria-label="{escape(label)}" {font}>{paper}{"".join(parts)}</svg>')


def _legend(entries: list[tuple[str, str, bool]], label: str, width: int) -> tuple[str, float]:
    """The y axis's label and the key, in as many lines as they need, and the height that they take."""
    parts, x, y = [_text(0, 13, label)], _LETTER * len(label) + 24, 13
    for name, colour, dashed in entries if len(entries) > 1 else ():
        if x + (size := 36 + _LETTER * len(_short(name))) > width + 12:
            x, y = 0, y + 18
        parts += [f'<path d="M{x + 1:.0f} {y - 4}h15" {_stroke(colour, dashed, 3)}/>', _text(x + 22, y, _short(name))]
        x += size
    return "".join(parts), y + 17


def _x_axis(low: float, high: float, to_x: Scale, y: float, label: str, width: float) -> str:
    ticks = [tick for tick in _ticks(low, high, max(int(width // 80), 3)) if low - 1e-9 <= tick <= high + 1e-9]
    marks = "".join(_text(to_x(tick), y + 17, _number(tick), "middle") for tick in ticks)
    return marks + _text(to_x((low + high) / 2), y + 36, label, "middle")


def _stroke(colour: str, dashed: bool, thickness: float = 1.8) -> str:
    style = 'stroke-width="1.5" stroke-dasharray="4 4"' if dashed else f'stroke-width="{thickness}"'
    return f'fill="none" stroke="{colour}" stroke-linejoin="round" stroke-linecap="round" {style}'


def _text(x: float | np.ndarray, y: float | np.ndarray, text: str, anchor: str = "start") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escape(text)}</text>'


def _path(xs: np.ndarray, ys: np.ndarray) -> str:
    steps, drawing = [], False
    for x, y in zip(xs.tolist(), ys.tolist(), strict=True):
        if math.isfinite(x + y):
            steps.append(f"L{x:.1f} {y:.1f}" if drawing else f"M{x:.1f} {y:.1f}h0")
        drawing = math.isfinite(x + y)
    return "".join(steps)


def _scale(low: float, high: float, start: float, end: float) -> Scale:
    return lambda value: start + np.clip((np.asarray(value) - low) / ((high - low) or 1), 0, 1) * (end - start)


def _extent(columns: list[np.ndarray]) -> tuple[float, float]:
    values = np.concatenate([[], *columns])
    values = values[np.isfinite(values)]
    return (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)


def _ticks(low: float, high: float, count: int = 5) -> list[float]:
    """Round numbers that cover the range."""
    high = high if high - low > 1e-9 else low + 1
    rough = (high - low) / count
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(size * power for size in (1, 2, 5, 10) if size * power >= rough * 0.999)
    return [n * step for n in range(math.floor(low / step + 1e-6), math.ceil(high / step - 1e-6) + 1)]


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"


def _short(name: str) -> str:
    return name if len(name) <= 28 else name[:27] + "…"
